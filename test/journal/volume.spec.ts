import { execFileSync, spawnSync } from 'node:child_process';
import {
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MapBuffer, NonRetryableError, QueueBuffer } from '../../lib/core/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { range, useScratch } from './support/scratch.js';

const MB = 1_000_000;
const scratch = useScratch();
const durable = { until: 'durable' };
const text = 'x'.repeat(1000);
jest.setTimeout(300_000);

const mountArgs = (path, megabytes) => ['-t', 'tmpfs', '-o', `size=${megabytes}m`, 'tmpfs', path];

function canMount() {
  const path = mkdtempSync(join(tmpdir(), 'volume-'));
  const isMounted = spawnSync('mount', mountArgs(path, 1)).status === 0;
  if (isMounted) execFileSync('umount', [path]);
  else process.stderr.write('Skipping the tests on a full volume: no tmpfs can be mounted here.\n');
  rmdirSync(path);
  return isMounted;
}

/** Moves the test's directory to a volume of its own. */
function mountVolume(megabytes) {
  const path = join(scratch.root, 'volume');
  mkdirSync(path);
  execFileSync('mount', mountArgs(path, megabytes));
  scratch.cleanups.push(() => execFileSync('umount', ['--lazy', path]));
  scratch.directory = join(path, 'journal');
  return path;
}

/** A buffer whose sink throws `outage` until that is unset. */
function withSink({
  Kind = QueueBuffer,
  outage = new Error('Down.'),
  maxBytes,
  spill,
  ...options
} = {}) {
  const sink = { outage, got: [] };
  const buffer = scratch.buffer(Kind, {
    journal: levelJournal({ directory: scratch.directory, maxBytes, spill }),
    capacity: 1_000_000,
    processingBatchSize: 500,
    processingIntervalMs: 10,
    processingTimeoutMs: 250_000,
    retry: { attempts: Infinity, initialDelayMs: 10, maxDelayMs: 50 },
    processor(batch) {
      if (sink.outage) throw sink.outage;
      for (const { n } of batch) sink.got.push(n);
    },
    ...options,
  });
  return { sink, buffer };
}

/** Writes until the buffer is full, with a commit after each hundred. */
async function fill(buffer, afterCommit = () => {}) {
  await buffer.ready();
  for (let count = 0; ; count += 100) {
    try {
      buffer.pushAll(range(100).map((n) => ({ n: count + n, text })));
    } catch (error) {
      return { count, error };
    }
    await buffer.engine.journal.sync();
    afterCommit();
  }
}

const sizeOf = (directory) =>
  readdirSync(directory, { recursive: true })
    .map((name) => lstatSync(join(directory, name), { throwIfNoEntry: false }))
    .reduce((sum, stats) => sum + (stats?.isFile() ? stats.size : 0), 0);

// Only root can mount one, so its absence is no failure even in CI.
(canMount() ? describe : describe.skip)('a journal on a small volume', () => {
  it.each([
    ['fills', {}],
    ['spills to', { spill: true, capacity: 500 }],
  ])(
    'that it %s in an outage refuses writes, drains when the sink returns, and opens',
    async (_, options) => {
      mountVolume(24);
      const { sink, buffer } = withSink(options);
      const { count, error } = await fill(buffer);
      expect(error).toMatchObject({ code: 'BUFFER_FULL', limit: 'disk' });
      expect(count).toBeGreaterThan(8000);
      const waiting = buffer.pushAsync({ n: count, text: text.repeat(200) }, durable);
      expect(buffer.stats().waiters).toBe(1);
      sink.outage = undefined;
      await waiting;
      await buffer.stop();
      expect(sink.got).toEqual(range(count + 1));
      expect(await scratch.replay()).toEqual([]);
    },
  );

  it.each([
    ['it has filled', () => {}],
    [
      'something else has filled to the last byte',
      (volume) =>
        expect(() => writeFileSync(join(volume, 'other'), Buffer.alloc(30 * MB))).toThrow('ENOSPC'),
    ],
  ])('opens and drains after restarts on a volume that %s', async (kind, spoil) => {
    const volume = mountVolume(24);
    const { buffer } = withSink();
    let count = 5000;
    if (kind === 'it has filled') ({ count } = await fill(buffer));
    else for (const n of range(count)) void buffer.pushAsync({ n, text }, durable);
    await buffer.engine.journal.sync();
    await buffer.stop({ timeoutMs: 1 });
    spoil(volume);
    for (let life = 0; life < 5; life++) {
      const again = withSink().buffer;
      await again.ready();
      await again.stop({ timeoutMs: 1 });
    }
    const { sink, buffer: last } = withSink({ outage: null });
    await last.pushAsync({ n: count, text }, { until: 'processed' });
    expect(sink.got).toEqual(range(count + 1));
  });

  it.each([
    ['share a directory', () => ({ directory: scratch.directory, shared: true })],
    ['have a directory each', (n) => ({ directory: `${scratch.directory}-${n}` })],
  ])('leaves its room to drain to other journals that %s', async (_, optionsOf) => {
    mountVolume(8);
    const start = (n, outage) => withSink({ outage, journal: levelJournal(optionsOf(n)) });
    const buffers = [];
    let written = 0;
    for (const n of range(3)) {
      buffers.push(start(n).buffer);
      written += (await fill(buffers[n])).count;
      // A compaction near the limit spends the reserve.
      const { directory, store } = buffers[n].engine.journal.own;
      await store.reserve.settle();
      rmSync(join(directory, 'reserve'), { force: true });
    }
    expect(written * text.length).toBeLessThan(4 * MB);
    await Promise.all(buffers.map((buffer) => buffer.stop({ timeoutMs: 1 })));

    let delivered = 0;
    for (const n of range(3)) {
      const { sink, buffer } = start(n, null);
      await buffer.ready();
      await buffer.stop();
      delivered += sink.got.length;
    }
    expect(delivered).toBe(written);
  });

  it('drains while it runs, though something else fills the volume', async () => {
    const volume = mountVolume(24);
    const { sink, buffer } = withSink();
    await Promise.all(range(5000).map((n) => buffer.pushAsync({ n, text }, durable)));
    while (sizeOf(scratch.directory) < 10 * MB) await new Promise(setImmediate);
    expect(() => writeFileSync(join(volume, 'other'), Buffer.alloc(30 * MB))).toThrow('ENOSPC');
    sink.outage = undefined;
    expect(await buffer.stop()).toMatchObject({ processed: 5000, undelivered: [] });
    expect(await scratch.replay()).toEqual([]);
  });

  it.each([
    ['ran out of attempts', new Error('x'.repeat(2000)), 20],
    ['ran out of attempts in one batch', new Error('Down.'), Infinity],
    ['were refused', new NonRetryableError('No such column.'), 20],
  ])(
    'that is full of letters that %s redrives them all',
    async (_, outage, processingBatchSize) => {
      mountVolume(8);
      const { sink, buffer } = withSink({
        outage,
        retry: { attempts: 1 },
        processingBatchSize,
        processingIntervalMs: Infinity,
      });
      const { count } = await fill(buffer);
      await buffer.flush();
      sink.outage = undefined;
      expect(await buffer.redrive()).toBe(count);
      await buffer.stop();
      expect(sink.got).toEqual(range(count));
      expect(await scratch.replay()).toEqual([]);
    },
  );
});

describe('maxBytes', () => {
  it('bounds the directory, and makes the buffer full', async () => {
    const { sink, buffer } = withSink({ maxBytes: '5000000' });
    const sizes = [];
    const { count, error } = await fill(buffer, () => sizes.push(sizeOf(scratch.directory)));
    expect(error).toMatchObject({
      limit: 'maxBytes',
      message: expect.stringContaining('maxBytes'),
    });
    expect(count).toBeGreaterThan(1500);
    expect(() => range(200).forEach((n) => buffer.push({ n: count + n, text }))).toThrow('is full');
    expect(buffer.stats().full).toBe(true);
    buffer.on('processing:stop', () => sizes.push(sizeOf(scratch.directory)));
    sink.outage = undefined;
    const { written } = buffer.stats();
    await buffer.pushAsync({ n: written, text }, { until: 'processed' });
    expect(sink.got).toEqual(range(written + 1));
    expect(Math.max(...sizes)).toBeLessThanOrEqual(5 * MB);
  });

  it('refuses at once an item that can never fit, and takes the small ones behind it', async () => {
    const { buffer } = withSink({ outage: null, maxBytes: 32 * MB });
    const writes = [{ text: 'x'.repeat(20 * MB) }, { text }].map((item) =>
      buffer.pushAsync(item, durable),
    );
    expect(buffer.stats().waiters).toBe(0);
    await expect(writes[0]).rejects.toMatchObject({
      code: 'BUFFER_ITEM_TOO_LARGE',
      message: expect.stringContaining('maxBytes'),
    });
    await writes[1];
  });

  it('frees what is delivered for a large item that waits for it', async () => {
    const { sink, buffer } = withSink({ outage: null, maxBytes: 8 * MB });
    const processed = { until: 'processed', timeoutMs: 60_000 };
    for (const [n, size] of [1, 2.6, 0.5, 2.6].entries()) {
      await buffer.pushAsync({ n, text: 'x'.repeat(size * MB) }, processed);
    }
    expect(sink.got).toEqual(range(4));
  });

  it('drops the new item under a dropping overflow', async () => {
    const { buffer } = withSink({ maxBytes: 100_000, overflow: 'dropOldest' });
    const taken = buffer.pushAll(range(100).map((n) => ({ n, text })));
    expect(taken).toBeGreaterThan(20);
    expect(buffer.dump().map(({ n }) => n)).toEqual(range(taken));
    expect(buffer.stats().dropped).toBe(100 - taken);
  });

  it.each([
    ['a Queue', QueueBuffer, (buffer, n) => buffer.pushAsync({ n, text }, durable)],
    ['a Map of few keys', MapBuffer, (buffer, n) => buffer.putAsync(n % 20, { n, text }, durable)],
  ])('lets many times as much through %s whose sink keeps up', async (_, Kind, write) => {
    const options = { Kind, outage: null, maxBytes: 200_000, processingIntervalMs: 600_000 };
    const { buffer } = withSink(options);
    for (let n = 0; n < 600; n += 20) await Promise.all(range(20).map((k) => write(buffer, n + k)));
    const { rejected, written } = buffer.stats();
    expect([rejected, written]).toEqual([0, 600]);
    await buffer.stop();
    expect(sizeOf(scratch.directory)).toBeLessThanOrEqual(200_000);
  });
});
