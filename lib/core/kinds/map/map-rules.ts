import { callbackFailed, invalidArgument } from '../../model/errors/errors.js';
import type { MapEntry, Version } from '../../options/buffer-options.js';
import type { Change, Rules, State } from '../../lanes/entry.js';

export function isVersion(version: unknown): version is Version {
  return Number.isSafeInteger(version) || typeof version === 'bigint';
}

/** What each write does to a Map's key. */
export class MapRules<K, V> implements Rules<K, V, MapEntry<K, V>> {
  readonly type = 'map';

  constructor(
    private readonly buffer: string,
    readonly merge: ((previous: V, next: V) => V) | undefined,
  ) {}

  put(value: V): Change<V> {
    return (waiting) => ({
      value: waiting === undefined ? value : this.combine(waiting.value, value),
      version: 0,
      updates: 0,
      isConditional: false,
    });
  }

  putNewer(value: V, version: Version): Change<V> {
    return (waiting, known) => {
      if (!isVersion(version)) {
        throw invalidArgument(this.buffer, 'a version must be a safe integer or a bigint', version);
      }
      if (known !== undefined && version <= known) return undefined;
      const updates = waiting === undefined ? 0 : waiting.updates + 1;
      return { value, version, updates, isConditional: waiting?.isConditional ?? true };
    };
  }

  toItem(key: K, { value, version, updates }: Readonly<State<V>>): MapEntry<K, V> {
    return { key, value, version, updates };
  }

  fromItem({ key, value, version, updates }: MapEntry<K, V>): { key: K; state: State<V> } {
    return { key, state: { value, version, updates, isConditional: version !== 0 } };
  }

  readonly supersedes = (later: Readonly<State<V>>, letter: Readonly<State<V>>): boolean =>
    !later.isConditional || later.version >= letter.version;

  redrive(letter: Readonly<State<V>>, isSuperseded: boolean): Change<V> | undefined {
    if (!isSuperseded) return () => letter;
    // With merge, the later value does not stand for this one, so it is not ours to discard.
    return this.merge === undefined ? () => undefined : undefined;
  }

  private combine(previous: V, next: V): V {
    const { merge } = this;
    try {
      return merge === undefined ? next : merge(previous, next);
    } catch (error) {
      throw callbackFailed(this.buffer, 'merge', error);
    }
  }
}
