import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';

/** Runs a script on the built package. Its intervals are an hour, so waiting for one times out. */
async function run(body, flags = [], exitCode = 0) {
  const script = `
    import { CounterBuffer, DispenserBuffer, QueueBuffer } from 'nestjs-partitioned-buffer/core';
    const slow = { partitions: 1, processingIntervalMs: 3_600_000, processingTimeoutMs: 3_600_000 };
    ${body}`;
  const args = [...flags, '--input-type=module', '--eval', script];
  const options = { cwd: join(__dirname, '../..'), timeout: 25_000 };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, options).catch(
    (failed) => (failed.code === exitCode ? failed : Promise.reject(failed)),
  );
  return { lines: stdout.trim().split('\n'), stderr };
}

describe('as a guest in a process', () => {
  it('delivers what a script wrote before it simply ended, through retries and chains', async () => {
    const { lines } = await run(`
      const last = new QueueBuffer({ ...slow, processingIntervalMs: Infinity, processor: (batch) => console.log(batch.join()) });
      const first = new QueueBuffer({ ...slow, flushOn: { idleMs: 3_600_000 }, processor: async (batch, { attempt }) => {
        if (attempt === 1) throw new Error('down');
        last.pushAll(batch);
      } });
      first.pushAll([1, 2, 3]);`);
    expect(lines).toEqual(['1,2,3']);
  });

  it('stays alive for an awaited call, though the processor holds no handle', async () => {
    const { lines } = await run(`
      const buffer = new QueueBuffer({ ...slow, processingTimeoutMs: 50, retry: { attempts: 1 }, processor: () => new Promise(() => {}) });
      buffer.push(1);
      console.log((await buffer.flush()).deadLettered);`);
    expect(lines).toEqual(['1']);
  });

  it('logs the last drops before the process ends', async () => {
    const { stderr } = await run(`
      const buffer = new QueueBuffer({ ...slow, capacity: 1, overflow: 'dropNewest', processor() {} });
      for (let n = 0; n < 3; n++) buffer.push(n);
      await buffer.flush();
      await new Promise(setImmediate);
      for (let n = 0; n < 100; n++) buffer.push(n);`);
    expect(stderr.match(/dropped \d+/g)).toEqual(['dropped 2', 'dropped 99']);
  });

  it('warns of no listener leak with many buffers, or many writes on one signal', async () => {
    const { lines, stderr } = await run(`
      const { signal } = new AbortController();
      const buffers = Array.from({ length: 50 }, () => new QueueBuffer({ ...slow, processor() {} }));
      for (const buffer of buffers) buffer.push(1);
      await Promise.all(buffers.map((buffer) => buffer.pushAsync(2, { until: 'processed', signal })));
      console.log(process.listenerCount('beforeExit'));`);
    expect([lines, stderr]).toEqual([['0'], '']);
  });

  it('holds on to no key or item once it is delivered', async () => {
    const { lines } = await run(
      `
      const counter = new CounterBuffer({ ...slow, processor() {} });
      const queue = new QueueBuffer({ ...slow, processor: async () => {} });
      const refs = [new WeakRef(['key']), new WeakRef({})];
      counter.increment(refs[0].deref());
      queue.push(refs[1].deref());
      await Promise.all([counter.flush(), queue.flush()]);
      await new Promise(setImmediate);
      gc();
      console.log(refs.map((ref) => typeof ref.deref()).join(), counter.size(), queue.size());`,
      ['--expose-gc'],
    );
    expect(lines).toEqual(['undefined,undefined 0 0']);
  });
});

describe('a script that ends', () => {
  const dead = "() => Promise.reject(new Error('down'))";
  const hung = '() => new Promise(() => {})';

  it.each([
    ['dead', `processor: ${dead}`],
    ['hung', `processor: ${hung}`],
    ['hung, with awaitAborted', `processor: ${hung}, retry: { awaitAborted: true }`],
    ['dead, behind a breaker', `processor: ${dead}, circuitBreaker: { breakThreshold: 1 }`],
  ])('gives up after processingTimeoutMs while its sink is %s, and reports', async (_, sink) => {
    const { lines, stderr } = await run(`
      const onDeadLetter = (letters) => console.log(letters.length, letters[0].reason);
      const buffer = new QueueBuffer({ ...slow, processingTimeoutMs: 300, onDeadLetter, ${sink} });
      for (let n = 0; n < 500; n++) buffer.push(n);`);
    expect(lines).toEqual(['500 shutdown']);
    expect(stderr).toMatch(
      /the script has ended and no call has succeeded for processingTimeoutMs/,
    );
  });

  it.each([
    ['attempts is Infinity', 'retry: { attempts: Infinity }', 'attempt < 5'],
    ['its rateLimit is slow', 'rateLimit: { tryAcquire: () => (++asked % 2) * 250 }', 'false'],
  ])('waits longer than that when %s', async (_, option, fails) => {
    const { lines } = await run(`
      let asked = 0;
      const buffer = new QueueBuffer({ ...slow, processingTimeoutMs: 100, ${option}, processor(batch, { attempt }) {
        if (${fails}) throw new Error('down');
        console.log(batch.join());
      } });
      buffer.push(1);`);
    expect(lines).toEqual(['1']);
  });

  it('counts from the last success, and tries an open breaker', async () => {
    const { lines } = await run(`
      const circuitBreaker = { breakThreshold: 1, cooldownTimeMs: 3_600_000 };
      const options = { processingTimeoutMs: 1000, processingBatchSize: 1, retry: { initialDelayMs: 300 }, circuitBreaker };
      const buffer = new QueueBuffer({ ...slow, ...options, processor([n], { attempt }) {
        if (attempt === 1) throw new Error('down');
        console.log(n);
      } });
      buffer.pushAll([1, 2, 3, 4, 5, 6, 7]);`);
    expect(lines).toEqual([...'1234567']);
  });

  it('stays for an awaited write, and gives what is parked one more try', async () => {
    const { lines, stderr } = await run(`
      let isDown = true;
      const retry = { initialDelayMs: 20, maxDelayMs: 20 };
      const buffer = new QueueBuffer({ ...slow, processingTimeoutMs: 10, retry, processingBatchSize: 1, processor([item]) {
        if (isDown) throw new Error('down');
        console.log(item);
      } });
      buffer.push('unawaited');
      await buffer.pushAsync('awaited', { until: 'processed' }).catch((error) => console.log(error.outcome));
      isDown = false;`);
    expect(lines).toEqual(['deadLettered', 'unawaited']);
    expect(stderr).toMatch(/the process exits with 1 item undelivered \(1 of them parked\)/);
  });

  it.each([
    ['process.exit(3)', 3],
    ["throw new Error('uncaught')", 1],
  ])('by %s writes one line for each buffer that holds items', async (ending, exitCode) => {
    const { stderr } = await run(
      `
      const make = (name) => new QueueBuffer({ ...slow, name, processor() {} });
      make('two').pushAll([1, 2]);
      make('one').push(1);
      make('empty');
      new DispenserBuffer({ name: 'jobs' }).append([1]);
      ${ending};`,
      [],
      exitCode,
    );
    expect(stderr.match(/^Buffer .*/gm)).toEqual([
      'Buffer "two": the process exits with 2 items undelivered. It has no journal, so they are lost.',
      'Buffer "one": the process exits with 1 item undelivered. It has no journal, so they are lost.',
      'Buffer "jobs": the process exits with 1 event undelivered. They are lost.',
    ]);
  });
});

it("lets go of delivered rows that a retry's error quoted", async () => {
  const { lines } = await run(
    `
    const buffer = new QueueBuffer({ ...slow, retry: { initialDelayMs: 1 }, async processor(rows, { attempt }) {
      if (attempt < 3) throw Object.assign(new Error('down'), { rows });
    } });
    buffer.on('processing:exception', ({ error }) => Promise.reject(error));
    const row = new WeakRef({});
    buffer.push(row.deref());
    await buffer.flush();
    await new Promise(setImmediate);
    gc();
    console.log(typeof row.deref(), buffer.size());`,
    ['--expose-gc'],
  );
  expect(lines).toEqual(['undefined 0']);
});
