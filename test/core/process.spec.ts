import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';

/** Runs a script on the built package. Its intervals are an hour, so waiting for one times out. */
async function run(body, flags = []) {
  const script = `
    import { CounterBuffer, QueueBuffer } from 'nestjs-partitioned-buffer/core';
    const slow = { partitions: 1, processingIntervalMs: 3_600_000, processingTimeoutMs: 3_600_000 };
    ${body}`;
  const args = [...flags, '--input-type=module', '--eval', script];
  const options = { cwd: join(__dirname, '../..'), timeout: 25_000 };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, options);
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
