import { checkOptions } from '../../../flow/options/check-options.js';
import type { Kind } from '../../engine/engine.js';
import { hashOf } from '../../lanes/key-index.js';
import { invalidArgument } from '../../model/errors/errors.js';
import { type Change, firstState, type KeyRules, type KeyState } from '../../model/key-rules.js';
import type { CounterEntry, CounterOptions } from '../../options/buffer-options.js';
import type { AsyncWriteOptions, WriteOptions } from '../../options/call-options.js';
import { batchBufferChecks } from '../../options/option-checks.js';
import type { StandIn } from '../../options/settings.js';
import { DEFAULT_NAME, ownerOf } from '../../runtime/runtime.js';
import { KeyedBuffer } from '../keyed/keyed-buffer.js';

/** The rule that adding this step to this total would break, if any. */
function brokenRule(total: number, by: number): string | undefined {
  if (!Number.isFinite(by)) return 'a step must be a finite number';
  const sum = total + by;
  if (Math.abs(sum) <= Number.MAX_SAFE_INTEGER) return undefined;
  if (Number.isSafeInteger(total) && Number.isSafeInteger(by)) {
    return 'a total of whole steps must stay within Number.MAX_SAFE_INTEGER, past which steps vanish';
  }
  return Number.isFinite(sum) ? undefined : 'a total must stay finite';
}

/** What an increment does to a Counter's key. */
class CounterRules<K> implements KeyRules<K, number, CounterEntry<K>> {
  readonly isVoid = (count: number): boolean => count === 0;

  constructor(private readonly buffer: string) {}

  increment(by: number): Change<number> {
    return (waiting) => {
      const total = waiting?.value ?? 0;
      const rule = brokenRule(total, by);
      if (rule !== undefined) throw invalidArgument(this.buffer, rule, by);
      return firstState(total + by);
    };
  }

  toItem(key: K, { value }: Readonly<KeyState<number>>): CounterEntry<K> {
    return { key, count: value };
  }

  fromItem({ key, count }: CounterEntry<K>): { key: K; state: KeyState<number> } {
    return { key, state: firstState(count) };
  }

  redrive({ value }: Readonly<KeyState<number>>): Change<number> {
    return this.increment(value);
  }
}

/** Sums increments, and delivers one total for each key. Keys are compared by content. */
export class CounterBuffer<K = unknown> extends KeyedBuffer<K, number, CounterEntry<K>> {
  readonly type = 'counter';
  private readonly rules: CounterRules<K>;

  constructor(options: CounterOptions<K>);
  /** @internal */
  constructor(options: CounterOptions<K>, host: symbol | StandIn);
  constructor(options: CounterOptions<K>, host?: symbol | StandIn) {
    const given = checkOptions(ownerOf(options), options, batchBufferChecks);
    const rules = new CounterRules<K>(given.name ?? DEFAULT_NAME);
    super(given, { type: 'counter', rules } as Kind<CounterEntry<K>>, host);
    this.rules = rules;
  }

  /** Adds a finite step, which may be negative. Returns false only if the write was dropped. */
  increment(key: K, by = 1, options?: WriteOptions<K>): boolean {
    if (this.isFast(options)) {
      const id = this.idOf(key);
      const hash = hashOf(id);
      const entry = this.table.latest(id, hash);
      if (entry === undefined || !entry.waits) {
        if (!brokenRule(0, by) && this.addFast(id, hash, key, by, entry)) return true;
      } else if (!brokenRule(entry.value, by)) {
        entry.value += by;
        this.ledger.countMerge();
        return true;
      }
    }
    return this.writeOne(key, by, this.rules.increment(by), options);
  }

  /** Waits for room, does `increment`, and resolves at `until`. */
  incrementAsync(key: K, by = 1, options?: AsyncWriteOptions<K>): Promise<void> {
    return this.writeAsync(key, by, this.rules.increment(by), options);
  }

  /** The total that waits for this key, or 0. What a run has taken is not part of it. */
  count(key: K): number {
    return this.table.waiting(key)?.value ?? 0;
  }

  /** What was added to this key and is not known to be stored: waiting, in a call or being retried. */
  pending(key: K): number {
    return this.table.unsettled(key).reduce((sum, { value }) => sum + value, 0);
  }
}
