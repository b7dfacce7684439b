import type { Log } from './ports/adapter-host.js';

/** A Map entry's version: a safe integer or a bigint. */
export type Version = number | bigint;

/** What a Map or Counter holds for a key. A Counter's value is its total. */
export interface KeyState<V> {
  value: V;
  version: Version;
  updates: number;
  /** Whether only `putNewer` made it, so that a greater version overrules it. */
  isConditional: boolean;
}

export function firstState<V>(value: V): KeyState<V> {
  return { value, version: 0, updates: 0, isConditional: false };
}

/**
 * One write: the key's next state, or undefined to ignore it. `version` is the latest known for
 * the key, which may be that of an entry in flight or delivered.
 */
export type Change<V> = (
  waiting: Readonly<KeyState<V>> | undefined,
  version: Version | undefined,
) => KeyState<V> | undefined;

/** What tells a Map from a Counter. `T` is what a batch holds. */
export interface KeyRules<K, V, T> {
  /** Whether a value has nothing to deliver. Absent if every value has. */
  readonly isVoid?: (value: V) => boolean;
  toItem(key: K, state: Readonly<KeyState<V>>): T;
  fromItem(item: T): { key: K; state: KeyState<V> };
  /** Whether a later write to a key outdates its dead letter. Absent if none ever does. */
  readonly supersedes?: (later: Readonly<KeyState<V>>, letter: Readonly<KeyState<V>>) => boolean;
  /**
   * The write that puts a dead letter back, or undefined if it has to stay parked. One that
   * `isNamed` by its id goes back even if it is superseded.
   */
  redrive(
    letter: Readonly<KeyState<V>>,
    isSuperseded: boolean,
    isNamed?: boolean,
  ): Change<V> | undefined;
}

/** Why a redrive passes over some letters of a Map with `merge`, and what does not. */
export const OVERTAKEN_PATCHES =
  'their keys have been written since, and merge cannot combine them now. To send them late, ' +
  'name them in redrive({ ids })';

export function warnOfPatches(log: Log, count: number): void {
  const line = (n: number): string => `redrive() left ${n} of the letters: ${OVERTAKEN_PATCHES}.`;
  if (count > 0) log.warn('patches', line, count);
}
