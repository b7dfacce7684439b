import { QueueBuffer } from '../../lib/core/index.js';
import { levelJournal, msgpackCodec } from '../../lib/journal/index.js';
import { deferred, range, useScratch } from './support/scratch.js';

const scratch = useScratch();
const url = { name: 'URL', class: URL, encode: String, decode: (href) => new URL(href) };
const link = new URL('https://example.com/');
const fail = () => Promise.reject(new Error('The sink is down.'));

const withTypes = (...types) => ({
  journal: levelJournal({ directory: scratch.directory, codec: msgpackCodec({ types }) }),
});

describe('a stored batch of which a start cannot decode every item', () => {
  let stored;
  let processor;

  beforeEach(async () => {
    const { promise: called, resolve } = deferred();
    const hang = () => new Promise(() => resolve());
    const buffer = scratch.buffer(QueueBuffer, { ...withTypes(url), processor: hang });
    buffer.pushAll(['a', link, 'b']);
    void buffer.flush().catch(() => undefined);
    await called;
    await buffer.stop({ timeoutMs: 1 });

    stored = new Map();
    processor = (items, { id }) => void (stored.has(id) || stored.set(id, items.map(String)));
  });

  it.each([
    ['a type is missing', []],
    ['a type decodes to a promise', [{ ...url, decode: async (href) => new URL(href) }]],
  ])('reaches a sink that skips known ids in full, after %s', async (_, types) => {
    await scratch.replay(QueueBuffer, { ...withTypes(...types), processor });
    await scratch.replay(QueueBuffer, { ...withTypes(url), processor });
    expect([...stored.values()]).toEqual([['a', 'b'], [link.href]]);
  });

  it('stays whole, under its id, if none of it can be decoded', async () => {
    const idsOnDisk = async () => {
      const session = scratch.open();
      const page = await session.read(10, Infinity);
      await session.close();
      return page.map(({ seal, records }) => [seal?.id, records.length]);
    };
    const before = await idsOnDisk();
    const codec = { encode: Buffer.from, decode: JSON.parse };
    const journal = levelJournal({ directory: scratch.directory, codec });
    expect(await scratch.replay(QueueBuffer, { journal })).toEqual([]);
    expect(before).toEqual([[expect.any(String), 3]]);
    expect(await idsOnDisk()).toEqual(before);
  });
});

describe('a parked batch whose keys are in several partitions after a restart', () => {
  const ordered = { partitionKey: (n) => n, processingBatchSize: 20 };

  beforeEach(async () => {
    const retry = { initialDelayMs: 1, maxDelayMs: 1 };
    const buffer = scratch.buffer(QueueBuffer, { ...ordered, retry, processor: fail });
    buffer.pushAll(range(20));
    await buffer.flush();
    await buffer.stop();
    scratch.logged.length = 0;
  });

  it('stays parked in a Queue that keeps order, with a line, and for later starts too', async () => {
    expect(await scratch.replay(QueueBuffer, { ...ordered, partitions: 3 })).toEqual([]);
    expect(scratch.logged).toContainEqual(
      expect.stringMatching(/no longer retries 20 parked items: partitions has changed/),
    );
    expect(await scratch.replay(QueueBuffer, ordered)).toEqual([]);
  });

  it('is delivered, with no line, if autoRedrive is explicit', async () => {
    const options = { ...ordered, partitions: 3, retry: { autoRedrive: true } };
    expect(await scratch.replay(QueueBuffer, options)).toEqual(range(20));
    expect(scratch.logged).toEqual([]);
  });
});
