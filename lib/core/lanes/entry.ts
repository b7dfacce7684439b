import type { KeyRules, KeyState, Version } from '../model/key-rules.js';
import { ItemRecord } from '../model/record.js';
import type { Route } from '../model/route.js';

/** A key's record. The entries of one key that wait or are in flight are linked, in order. */
export class Entry<K, V, T> extends ItemRecord<T> implements KeyState<V> {
  version: Version = 0;
  updates = 0;
  override isConditional = false;
  override isSuperseded = false;
  older: Entry<K, V, T> | undefined = undefined;
  newer: Entry<K, V, T> | undefined = undefined;
  next: Entry<K, V, T> | undefined = undefined;

  constructor(
    route: Route,
    private readonly rules: KeyRules<K, V, T>,
    readonly id: unknown,
    readonly hash: number,
    readonly key: K,
    public value: V,
  ) {
    super(route);
  }

  override get isOutdated(): boolean {
    return this.isSuperseded && this.rules.redrive(this, true) !== undefined;
  }

  set({ value, version, updates, isConditional }: Readonly<KeyState<V>>): this {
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
