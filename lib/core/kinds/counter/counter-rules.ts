import { invalidArgument } from '../../model/errors/errors.js';
import type { CounterEntry } from '../../options/buffer-options.js';
import type { Change, Rules, State } from '../../lanes/entry.js';

function total(value: number): State<number> {
  return { value, version: 0, updates: 0, isConditional: false };
}

/** What an increment does to a Counter's key. */
export class CounterRules<K> implements Rules<K, number, CounterEntry<K>> {
  readonly type = 'counter';
  readonly isVoid = (count: number): boolean => count === 0;

  constructor(private readonly buffer: string) {}

  increment(by: number): Change<number> {
    return (waiting) => {
      if (!Number.isFinite(by))
        throw invalidArgument(this.buffer, 'a step must be a finite number', by);
      const sum = (waiting?.value ?? 0) + by;
      if (!Number.isFinite(sum)) throw invalidArgument(this.buffer, 'a total must stay finite', by);
      return total(sum);
    };
  }

  toItem(key: K, { value }: Readonly<State<number>>): CounterEntry<K> {
    return { key, count: value };
  }

  fromItem({ key, count }: CounterEntry<K>): { key: K; state: State<number> } {
    return { key, state: total(count) };
  }

  redrive({ value }: Readonly<State<number>>): Change<number> {
    return this.increment(value);
  }
}
