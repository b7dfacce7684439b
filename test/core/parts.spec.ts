import { RetryLoop } from '../../lib/core/deliver/retry-loop.js';
import { NonRetryableError } from '../../lib/core/index.js';
import { BatchCutter } from '../../lib/core/lanes/batch-cutter.js';
import { Lane } from '../../lib/core/lanes/lane.js';
import { Batch } from '../../lib/core/model/batch.js';
import { Ledger } from '../../lib/core/model/ledger.js';
import { RecordList } from '../../lib/core/model/record.js';
import { Intake } from '../../lib/core/write/intake.js';
import { WriteGuard } from '../../lib/core/write/room.js';

// Each part is built here from fakes alone. One that begins to need the engine will not fit.

const nothing = () => {};
const turn = () => new Promise(setImmediate);

describe('the retry loop', () => {
  async function deliver(items, errorOf, retry) {
    const seen = [];
    const start = (batch) => {
      const error = errorOf(batch.list.items(), ++batch.attempts);
      return { ok: !error, error };
    };
    const calls = {
      start,
      end: nothing,
      formerPlaces: nothing,
      willRetry: nothing,
      finish: nothing,
      gaveUp: nothing,
      rest: nothing,
    };
    const waits = { backoff: (failures) => seen.push(`backoff ${failures}`), yieldIfDue: nothing };
    const listener = {
      processed: (batch) => seen.push(`processed ${batch.list.items()}`),
      failed: (batch, reason) => seen.push(`${reason} ${batch.list.items()}`),
    };
    const batch = new Batch('id', 0, 'flush', RecordList.of(items));
    await new RetryLoop(
      calls,
      waits,
      { tryEnter: () => ({ release: nothing }), succeeded: nothing },
      retry,
      listener,
    ).deliver(batch);
    return seen;
  }

  it.each([
    [3, 'processed 1,2'],
    [4, 'exhausted 1,2'],
  ])('backs off between three attempts, when call %d would succeed', async (good, outcome) => {
    const errorOf = (_, attempt) => attempt < good && new Error('down');
    expect(await deliver([1, 2], errorOf, { attempts: 3 })).toEqual([
      'backoff 1',
      'backoff 2',
      outcome,
    ]);
  });

  it('reports the parts of a divided batch in order', async () => {
    const errorOf = (items) => items.includes(3) && new NonRetryableError();
    expect(await deliver([1, 2, 3, 4], errorOf, { attempts: 3, isolate: true })).toEqual([
      'processed 1,2',
      'nonRetryable 3',
      'processed 4',
    ]);
  });
});

describe('a lane', () => {
  function build() {
    const calls = [];
    const owner = {
      mayDeliver: true,
      noteRest: nothing,
      scheduler: { schedule: setImmediate },
      countBusy: nothing,
    };
    const triggers = {
      watch: () => (triggers.due = undefined),
      fire: (trigger) => ((triggers.due ??= trigger), triggers.lane.wake()),
    };
    const deliverer = {
      deliver: (batch) => new Promise((end) => calls.push({ items: batch.list.items(), end })),
      waits: {},
    };
    const cutter = new BatchCutter({ batchSize: 2, batchBytes: Infinity }, undefined, () => 'id');
    const lane = new Lane(
      { route: 0, partition: 0 },
      owner,
      triggers,
      cutter,
      deliverer,
      new Ledger(),
      {},
    );
    for (const item of [1, 2, 3]) lane.waiting.push(item);
    return { lane, calls, finish: () => (calls.at(-1).end(true), turn()) };
  }

  it('delivers one batch at a time, and keeps later writes for the next run', async () => {
    const { lane, calls, finish } = build();
    lane.request('size');
    await turn();
    lane.waiting.push(4);
    expect(calls).toHaveLength(1);
    await finish();
    await finish();
    expect(calls.map(({ items }) => items)).toEqual([[1, 2], [3]]);
    expect(lane.waiting.peek().items()).toEqual([4]);
  });

  it('ends a flush with the last batch of what it held', async () => {
    const { lane, finish } = build();
    const flush = { result: {}, laneDone: jest.fn() };
    expect(lane.flush(flush)).toBe(true);
    await turn();
    lane.waiting.push(4);
    await finish();
    expect(flush.laneDone).not.toHaveBeenCalled();
    await finish();
    expect(flush.laneDone).toHaveBeenCalledTimes(1);
  });
});

describe('the intake of a write', () => {
  function build(places) {
    const seen = [];
    const ledger = new Ledger();
    const event = { isHeard: true, emit: ({ item }) => seen.push(`told ${item}`) };
    const settings = { partitions: 1, capacity: places, overflow: 'reject' };
    const room = {
      guard: new WriteGuard(settings, ledger, event),
      assertTakes(writes) {
        if (writes.length > places) throw new Error('full');
      },
      update: nothing,
    };
    const intake = new Intake({ events: { topics: { write: event } } }, settings, room, { ledger });
    const prepare = (item) => ({ item, route: 0, commit: () => seen.push(`stored ${item}`) });
    const write = (...items) =>
      intake.writeAll('pushAll', items, () => ({ add: nothing, writes: () => items.map(prepare) }));
    return { seen, ledger, write };
  }

  it('stores all of a bulk write before it tells any listener', () => {
    const { seen, write } = build(2);
    expect(write('a', 'b')).toBe(2);
    expect(seen).toEqual(['stored a', 'stored b', 'told a', 'told b']);
  });

  it('stores none of one that does not fit, and counts each item as rejected', () => {
    const { seen, ledger, write } = build(1);
    expect(() => write('a', 'b')).toThrow('full');
    expect([seen, ledger.rejected]).toEqual([[], 2]);
  });
});
