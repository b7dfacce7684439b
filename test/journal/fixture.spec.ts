import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { CounterBuffer, MapBuffer, QueueBuffer } from '../../lib/core/index.js';
import { levelJournal, msgpackCodec } from '../../lib/journal/index.js';
import { lettersOf, readAll, useScratch } from './support/scratch.js';

// The files were written by the first release of each format, and are never written again: every release must
// open them. Each journal has a table, a log, a parked letter, a sealed batch and loose records.

const scratch = useScratch();

async function replayFixture(type, Kind) {
  cpSync(join(__dirname, 'fixtures/format-1', type), scratch.directory, { recursive: true });
  const [ids, batches] = [[], []];
  const processor = (batch, { id }) => {
    ids.push(id);
    batches.push(batch);
  };
  const buffer = scratch.buffer(Kind, { processor });
  await buffer.ready();
  const [letter, ...others] = await buffer.deadLetters();
  await buffer.stop();
  expect(others).toEqual([]);
  expect(letter).toMatchObject({
    attempts: 1,
    reason: 'nonRetryable',
    error: { name: 'NonRetryableError', message: 'Bad row.', code: '23505' },
  });
  expect(scratch.logged).toEqual([]);
  return { parked: letter.item, sealedId: ids[0], batches };
}

describe('a journal of format 1', () => {
  it('opens for a Queue, with every type of the default codec', async () => {
    const everyType = {
      plain: [1, -1.5, NaN, 'é😀', true, null, undefined],
      array: [undefined, 1],
      object: JSON.parse('{"__proto__":1}'),
      negativeZero: -0,
      utf16: '\ud800',
      date: new Date(1700000000123),
      big: [1n, -(2n ** 80n)],
      buffer: Buffer.of(1, 2),
      map: new Map([[1, 'a']]),
      set: new Set(['a']),
      view: Int16Array.of(-2, 3),
      arrayBuffer: Uint8Array.of(4).buffer,
      regExp: /a/gi,
      error: expect.objectContaining({ name: 'RangeError', message: 'Too far.' }),
    };
    expect(await replayFixture('queue', QueueBuffer)).toStrictEqual({
      parked: 'parked',
      sealedId: 'ea86306b-25fd-48ed-bee2-392aa46da4e1-1',
      batches: [['sealed 1', 'sealed 2'], [everyType]],
    });
  });

  it('opens for a Map', async () => {
    expect(await replayFixture('map', MapBuffer)).toStrictEqual({
      parked: { key: 'parked', value: 1, version: 0, updates: 0 },
      sealedId: '5e1ecb1e-9404-4af4-948c-370a4a2ee857-1',
      batches: [
        [{ key: 'sealed', value: 'a', version: 7, updates: 0 }],
        [
          { key: ['k', 1], value: 'new', version: 5n, updates: 1 },
          { key: 'kept', value: 'b', version: 0, updates: 0 },
        ],
      ],
    });
  });

  it('opens for a Counter', async () => {
    expect(await replayFixture('counter', CounterBuffer)).toStrictEqual({
      parked: { key: 'parked', count: 1 },
      sealedId: '7a4242d1-b1a9-4a05-a946-ee09c59bc1c1-1',
      batches: [[{ key: 'a', count: 3 }], [{ key: 'a', count: 2.5 }]],
    });
  });
});

describe('a journal of format 2', () => {
  const copy = (name) =>
    cpSync(join(__dirname, 'fixtures/format-2', name), scratch.directory, { recursive: true });

  it('opens with its groups, its batches, a listed class and the record of another codec', async () => {
    copy('queue');
    const url = { name: 'URL', class: URL, encode: String, decode: (href) => new URL(href) };
    const { decode } = msgpackCodec({ types: [url] });
    const show = ({ payload, group }) => [decode(payload), group];
    const session = scratch.open();
    const letters = await lettersOf(session);
    expect(letters.map(show)).toEqual([
      ['parked 1', 'eu'],
      ['parked 2', 'eu'],
    ]);
    expect(letters[1].parking).toEqual({
      attempts: 3,
      partition: 1,
      reason: 'exhausted',
      superseded: false,
      group: 'eu',
      batch: {
        id: 'parked',
        size: 2,
        parkedAt: 1700000000123,
        isAutomatic: true,
        isOvertaken: false,
      },
      error: expect.objectContaining({ message: 'Down.', code: 'ECONNREFUSED' }),
    });
    const groups = await readAll(session);
    expect(groups.map(({ seal, records }) => [seal, ...records.map(show)])).toEqual([
      [{ id: 'sealed', partition: 0, trigger: 'size', group: 7 }, ['sealed', 7]],
      [undefined, [new URL('https://example.com/'), undefined], ['in the log', '7']],
    ]);
    expect(scratch.logged).toEqual([expect.stringContaining('1 record of the codec "text"')]);
  });

  it('opens for a Map, and knows which entries are conditional', async () => {
    copy('map');
    const entries = await scratch.replay(MapBuffer, { name: 'test' });
    expect(entries.map(({ key, value }) => [key, value])).toEqual([
      ['a', 'ten'],
      ['b', 'ten'],
      ['b', 'five after a put'],
    ]);
    expect(scratch.logged).toEqual([]);
  });

  it('opens for a Counter whose workers shared it', async () => {
    copy('shared-counter');
    const journal = levelJournal({ directory: scratch.directory, shared: true });
    expect(await scratch.replay(CounterBuffer, { name: 'test', journal })).toEqual([
      { key: 'a', count: 3 },
      { key: 'a', count: 2.5 },
    ]);
    expect(scratch.logged).toEqual([]);
  });
});
