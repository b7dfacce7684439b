// Does one thing that once ran out of memory, and prints how it ended.
import { setImmediate } from 'node:timers/promises';
import { CounterBuffer, MapBuffer, QueueBuffer } from 'nestjs-partitioned-buffer/core';

const [job, variant] = process.argv.slice(2);
const logger = { warn() {}, error() {} };
const base = { partitions: 1, flushOn: { size: 1000 }, logger, processor() {} };

function* generate(count, memberAt) {
  for (let n = 0; n < count; n++) yield memberAt(n);
}

function attempt(write) {
  try {
    return write();
  } catch (error) {
    return error.limit ?? error.message;
  }
}

const jobs = {
  async flushes() {
    const buffer = new QueueBuffer({ ...base, partitions: 1024, partitioner: 'roundRobin' });
    buffer.pushAll(generate(1024, (n) => n));
    const flushes = Array.from({ length: 2000 }, (_, n) => (buffer.push(n), buffer.flush()));
    return (await Promise.all(flushes)).at(-1).processed;
  },

  bulk() {
    const row = (n) => ({ n });
    const dropping = { ...base, capacity: 1000, overflow: 'dropOldest' };
    const putAll = (options, keyOf) =>
      new MapBuffer(options).putAll(generate(2e6, (n) => [keyOf(n), n]));
    const writes = {
      queue: () => new QueueBuffer(base).pushAll(generate(Infinity, row)),
      dropping: () => new QueueBuffer(dropping).pushAll(generate(2e6, row)),
      distinct: () => putAll(base, (n) => `key-${n}`),
      repeated: () => putAll(base, (n) => n % 100),
    };
    return attempt(writes[variant]);
  },

  async groups() {
    const buffer = new QueueBuffer({
      ...base,
      groupBy: (n) => `tenant-${n}`,
      overflow: 'dropOldest',
    });
    const useOnce = async (from, to) => {
      for (let n = from; n < to; n++) {
        buffer.push(n);
        if (n % 500 === 499) await buffer.flush();
      }
      globalThis.gc();
      return process.memoryUsage().heapUsed;
    };
    const groups = Number(process.env.GROUPS ?? 100_000);
    const before = await useOnce(0, 5000);
    const bytesEach = ((await useOnce(5000, 5000 + groups)) - before) / groups;
    return { processed: buffer.stats().processed - 5000, bytesEach };
  },

  async heap() {
    let isDown = true;
    const fail =
      variant === 'counter' ? () => new Promise(() => {}) : () => Promise.reject(new Error());
    const options = { ...base, processingTimeoutMs: 2000, processor: () => isDown && fail() };
    const text = (n) => Buffer.alloc(2000, `${n} `).toString('latin1');
    const [buffer, write] = {
      queue: () => [new QueueBuffer(options), (n) => buffer.push(text(n))],
      map: () => [new MapBuffer(options), (n) => buffer.put(n, text(n))],
      counter: () => [new CounterBuffer(options), (n) => buffer.increment(text(n))],
    }[variant]();
    let limit = true;
    for (let n = 0; limit === true; n++) {
      limit = attempt(() => write(n));
      if (n % 1000 === 0) await setImmediate();
    }
    isDown = false;
    await buffer.flush();
    return [limit, write(0), (await buffer.stop()).undelivered.length];
  },
};

console.log(JSON.stringify(await jobs[job]()));
process.exit();
