import { decide, ListedRules } from '../../lib/core/deliver/policy.js';
import { Batch } from '../../lib/core/model/batch.js';
import { Ledger } from '../../lib/core/model/ledger.js';
import { RecordList } from '../../lib/core/model/record.js';
import { Intake } from '../../lib/core/write/intake.js';
import { WriteGuard } from '../../lib/core/write/room.js';

// Each part is built here from fakes alone. One that begins to need the engine will not fit.

const nothing = () => {};

describe('the policy', () => {
  /** What follows each of these kinds of failure in turn, for one batch. */
  function decisions(items, kinds, retry, more = {}) {
    const rules = new ListedRules({ retry, ...more }, { hasBegun: true });
    const batch = new Batch('id', 0, 'flush', RecordList.of(items));
    const part = rules.begin(batch);
    const print = ({ do: step, backoff, reason, into }) =>
      `${step} ${backoff ?? reason ?? into?.map((each) => each.batch.list.items()).join('|') ?? ''}`;
    return kinds.flatMap((kind) => decide(part, { ok: false, batch, kind }, rules).map(print));
  }

  it.each([
    [['retry', 'retry', 'retry'], {}, ['retry 1', 'retry 2', 'giveUp exhausted']],
    [['hopeless'], {}, ['giveUp nonRetryable']],
    [['hopeless'], { isolate: true }, ['divide 1,2|3']],
    [['early', 'early', 'early'], { isolate: true }, ['retry 1', 'retry 2', 'divide 1,2|3']],
  ])('answers %j under %j with %j', (kinds, retry, steps) => {
    expect(decisions([1, 2, 3], kinds, { attempts: 3, ...retry })).toEqual(steps);
  });

  it('leaves to the journal what runs out of attempts in a drain', () => {
    expect(decisions([1], ['retry'], { attempts: 1 }, { hasJournal: true })).toEqual(['halt ']);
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
