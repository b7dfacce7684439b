import { assertOk, CounterBuffer, MapBuffer, QueueBuffer } from '../../lib/core/index.js';
import { prefer } from '../../lib/core/model/sink-notes.js';
import { coded, HANGS, HOUR, MINUTE, SECOND, unknown, world } from './auto-world.js';
import { fail, queue, range } from './harness.js';

const sizes = ({ calls }) => calls.map(({ size }) => size);

async function drain(w, count) {
  await w.write(count);
  await w.clock.until(w.buffer.flush());
}

describe('the batch size', () => {
  it('grows to 10,000 while that pays', async () => {
    const w = world({ callMs: (size) => 2000 + size / 100 });
    await drain(w, 200_000);
    expect([Math.max(...sizes(w)), w.buffer.stats().tuning]).toEqual([
      10_000,
      { batchSize: 10_000, paceMs: 10 },
    ]);
    expect(w.calls.length).toBeLessThan(50);
  });

  it('settles near the best, for a sink whose cost grows faster than the batch', async () => {
    // Items a second are at their most at 500.
    const w = world({ callMs: (size) => 25 + size ** 2 / 10_000 });
    await drain(w, 400_000);
    const { batchSize } = w.buffer.stats().tuning;
    expect(batchSize).toBeGreaterThanOrEqual(250);
    expect(batchSize).toBeLessThanOrEqual(1000);
  });

  it.each([
    ['any error', unknown],
    ['a known one', () => coded('54000')],
    ['timing out', () => HANGS],
  ])('settles below a limit that the sink shows by %s', async (_, error) => {
    const w = world({ answer: (batch) => (batch.length > 500 ? error() : undefined) });
    await drain(w, 100_000);
    const { batchSize } = w.buffer.stats().tuning;
    expect([w.missing(), await w.letters()]).toEqual([[], []]);
    expect(w.refused).toBeLessThanOrEqual(60);
    expect(batchSize).toBeGreaterThanOrEqual(375);
    expect(batchSize).toBeLessThanOrEqual(500);
  });

  it.each([1, 10])('settles at a limit of %d, which even the first batch passes', async (limit) => {
    const w = world({ answer: (batch) => (batch.length > limit ? unknown() : undefined) });
    await drain(w, 3000);
    expect([w.missing(), await w.letters()]).toEqual([[], []]);
    expect(w.buffer.stats().tuning.batchSize).toBeLessThanOrEqual(limit);
  });

  it('follows a limit that falls, and one that is lifted', async () => {
    let limit = Infinity;
    const w = world({ answer: (batch) => (batch.length > limit ? unknown() : undefined) });
    await drain(w, 100_000);
    limit = 300;
    await drain(w, 200_000);
    expect(w.buffer.stats().tuning.batchSize).toBeLessThanOrEqual(300);
    limit = Infinity;
    await drain(w, 600_000);
    expect([w.buffer.stats().tuning.batchSize, w.missing()]).toEqual([10_000, []]);
  });

  it.each([
    [{ processingBatchSize: 300 }, 300],
    [{ flushOn: { size: 70 } }, 70],
    [{ processingBatchBytes: 2000, sizeOf: () => 10 }, 200],
  ])('stays within %j', async (options, most) => {
    const w = world(options);
    await drain(w, 20_000);
    expect(Math.max(...sizes(w))).toBe(most);
  });

  it.each([() => 'x'.repeat(500_000), () => Buffer.alloc(500_000)])(
    'stays within about 8 MB',
    async (make) => {
      const w = world();
      w.buffer.pushAll(Array(200).fill(make()));
      await w.clock.until(w.buffer.flush());
      expect(Math.max(...sizes(w))).toBe(15);
    },
  );
});

describe('the pace', () => {
  it("lets a Queue's first item go at once, and the next 10 ms after that call", async () => {
    const w = world({ callMs: () => 0 });
    await w.write(2, 1);
    await w.clock.advance(SECOND);
    expect(w.calls.map(({ at }) => at)).toEqual([0, 10]);
  });

  it.each([MapBuffer, CounterBuffer])('has a %p wait a second, to merge', async (Kind) => {
    const w = world({ Kind });
    for (const n of range(9)) {
      w.buffer[Kind === MapBuffer ? 'put' : 'increment']('key', n + 1);
      await w.clock.advance(100);
    }
    await w.clock.advance(SECOND);
    expect(w.calls).toMatchObject([{ at: 1000, size: 1 }]);
  });

  it.each([
    [{ processingIntervalMs: 300 }, 300],
    [{ flushOn: { size: 50 } }, 5000],
  ])('is replaced by %j', async (options, at) => {
    const w = world(options);
    await w.write(1);
    await w.clock.advance(MINUTE);
    expect(w.calls).toMatchObject([{ at }]);
  });

  it.each([0, 37])('is one call a second for a sink that prefers it (%d keys)', async (keys) => {
    const w = world({
      keys,
      answer: (_, { calls }) => prefer(calls.at(-1).context, SECOND),
    });
    await w.write(6000, 50, 5);
    expect(w.calls.length).toBeGreaterThan(50);
    expect(w.calls.length).toBeLessThan(70);
    expect(w.buffer.stats().tuning.paceMs).toBe(SECOND);
  });

  it('slows down for a 429 that names no time, and picks up when it has gone', async () => {
    let lastAt = -Infinity;
    const answer = (_, { clock }) => {
      if (clock.now() - lastAt >= 200 || clock.now() > MINUTE) return void (lastAt = clock.now());
      try {
        assertOk(new Response(null, { status: 429 }));
      } catch (error) {
        return error;
      }
    };
    const w = world({ answer, keys: 37 });
    await w.write(60_000, 50, 50);
    expect(w.refused / w.calls.length).toBeLessThan(0.15);
    expect(w.buffer.stats().tuning.paceMs).toBeGreaterThan(100);
    await w.write(30_000, 50, 50);
    await w.clock.advance(SECOND);
    expect([w.missing(), w.late(), w.buffer.stats().tuning.paceMs]).toEqual([[], [], 10]);
  });

  it.each([
    [30_000, 1],
    [2000, 0],
  ])('warns of too few partitions at %d items a second %d times', async (rate, times) => {
    const w = world({ callMs: () => 1000, processingBatchSize: 1000 });
    await w.write(rate * 25, 100, rate / 10);
    expect(
      w.logs.filter((line) => /all 4 partitions are busy.*raise partitions/.test(line)),
    ).toHaveLength(times);
  });
});

describe('the option', () => {
  it('gives four partitions on any machine, and updateOptions keeps the pace', async () => {
    const w = world();
    w.buffer.updateOptions({ processingTimeoutMs: HOUR });
    await w.write(1, 1);
    expect([w.buffer.stats().partitions.length, w.calls.length]).toEqual([4, 1]);
  });

  it.each([{ attempts: 3 }, { isolate: true }, { autoRedrive: false }])(
    'is refused beside retry %j',
    (retry) => {
      expect(() => new QueueBuffer({ auto: true, retry, processor() {} })).toThrow(
        /cannot be set with auto, which/,
      );
    },
  );

  it.each([
    ['a slow default', {}, (buffer) => buffer.pushAll(range(1000))],
    ['a parked outage', { processor: fail }, (buffer) => buffer.pushAll(range(30))],
    [
      'a bad batch',
      { processor: () => Promise.reject(coded('23505')), retry: { attempts: 1 } },
      (buffer) => buffer.pushAll(range(30)),
    ],
    [
      'a key given with a write',
      { partitions: 2 },
      (buffer) => range(3).map((n) => buffer.push(n, { partitionKey: 'a' })),
    ],
  ])('is named once, where it is not set, for %s', async (_, options, write) => {
    const { buffer, clock, logs } = queue(options);
    write(buffer);
    await clock.advance(10 * MINUTE);
    expect(logs.filter((line) => line.includes('auto: true'))).toHaveLength(1);
  });
});
