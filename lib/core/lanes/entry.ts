import type { Version } from '../options/buffer-options.js';
import { Slot } from './slot.js';

/** What a Map or Counter holds for a key. A Counter's value is its total. */
export interface State<V> {
  value: V;
  version: Version;
  updates: number;
  /** Whether only `putNewer` made it, so that a greater version overrules it. */
  isConditional: boolean;
}

/**
 * One write: the key's next state, or undefined to ignore it. `version` is the latest known for
 * the key, which may be that of an entry in flight or delivered.
 */
export type Change<V> = (
  waiting: Readonly<State<V>> | undefined,
  version: Version | undefined,
) => State<V> | undefined;

/** What tells a Map from a Counter. */
export interface Rules<K, V, T> {
  readonly type: 'map' | 'counter';
  readonly isVoid?: (value: V) => boolean;
  toItem(key: K, state: Readonly<State<V>>): T;
  fromItem(item: T): { key: K; state: State<V> };
  /** Whether a later write to a key outdates its dead letter. Absent if none ever does. */
  readonly supersedes?: (later: Readonly<State<V>>, letter: Readonly<State<V>>) => boolean;
  /** The write that puts a dead letter back, or undefined if it has to stay parked. */
  redrive(letter: Readonly<State<V>>, isSuperseded: boolean): Change<V> | undefined;
}

/** A key's slot. The entries of one key that wait or are in flight are linked, in order. */
export class Entry<K, V, T> extends Slot<T> implements State<V> {
  version: Version = 0;
  updates = 0;
  isConditional = false;
  isSuperseded = false;
  older: Entry<K, V, T> | undefined = undefined;
  newer: Entry<K, V, T> | undefined = undefined;
  next: Entry<K, V, T> | undefined = undefined;

  constructor(
    route: number,
    private readonly rules: Rules<K, V, T>,
    readonly id: unknown,
    readonly hash: number,
    readonly key: K,
    public value: V,
  ) {
    super(route);
  }

  set({ value, version, updates, isConditional }: Readonly<State<V>>): this {
    this.value = value;
    this.version = version;
    this.updates = updates;
    this.isConditional = isConditional;
    return this;
  }

  toItem(): T {
    return this.rules.toItem(this.key, this);
  }
}
