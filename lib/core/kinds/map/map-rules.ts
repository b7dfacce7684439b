import { callbackFailed, invalidArgument } from '../../model/errors/errors.js';
import {
  type Change,
  firstState,
  type KeyRules,
  type KeyState,
  type Version,
} from '../../model/key-rules.js';
import type { MapEntry } from '../../options/buffer-options.js';

// What `put` and `putNewer` mean. The fast path applies these to an entry, a change to a copy.

export function isVersion(version: unknown): version is Version {
  return Number.isSafeInteger(version) || typeof version === 'bigint';
}

export function isStale(version: Version, known: Version | undefined): boolean {
  return known !== undefined && version <= known;
}

export function setValue<V>(state: KeyState<V>, value: V): KeyState<V> {
  state.value = value;
  state.version = state.updates = 0;
  state.isConditional = false;
  return state;
}

export function setNewer<V>(
  state: KeyState<V>,
  value: V,
  version: Version,
  wasWaiting: boolean,
): KeyState<V> {
  state.value = value;
  state.version = version;
  if (wasWaiting) state.updates++;
  else state.isConditional = true;
  return state;
}

/** What each write does to a Map's key. */
export class MapRules<K, V> implements KeyRules<K, V, MapEntry<K, V>> {
  constructor(
    private readonly buffer: string,
    readonly merge: ((previous: V, next: V) => V) | undefined,
  ) {}

  put(value: V): Change<V> {
    return (waiting) =>
      setValue(firstState(value), waiting ? this.combine(waiting.value, value) : value);
  }

  putNewer(value: V, version: Version): Change<V> {
    return (waiting, known) => {
      if (!isVersion(version)) {
        throw invalidArgument(this.buffer, 'a version must be a safe integer or a bigint', version);
      }
      if (isStale(version, known)) return undefined;
      const { updates, isConditional } = waiting ?? firstState(value);
      return setNewer({ value, version, updates, isConditional }, value, version, !!waiting);
    };
  }

  toItem(key: K, { value, version, updates }: Readonly<KeyState<V>>): MapEntry<K, V> {
    return { key, value, version, updates };
  }

  fromItem({ key, value, version, updates }: MapEntry<K, V>): { key: K; state: KeyState<V> } {
    return { key, state: { value, version, updates, isConditional: version !== 0 } };
  }

  readonly supersedes = (later: Readonly<KeyState<V>>, letter: Readonly<KeyState<V>>): boolean =>
    !later.isConditional || later.version >= letter.version;

  redrive(letter: Readonly<KeyState<V>>, isSuperseded: boolean): Change<V> | undefined {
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
