import { checkOptions } from '../../../flow/options/check-options.js';
import type { Kind } from '../../engine/engine.js';
import { hashOf } from '../../lanes/key-index.js';
import { callbackFailed, invalidArgument } from '../../model/errors/errors.js';
import { isPlainObject, keyId } from '../../model/key-id.js';
import {
  type Change,
  firstState,
  type KeyRules,
  type KeyState,
  type Version,
} from '../../model/key-rules.js';
import type { MapEntry, MapOptions } from '../../options/buffer-options.js';
import type { AsyncWriteOptions, WriteOptions } from '../../options/call-options.js';
import { mapChecks } from '../../options/option-checks.js';
import type { StandIn } from '../../options/settings.js';
import { DEFAULT_NAME, ownerOf } from '../../runtime/runtime.js';
import { KeyedBuffer } from '../keyed/keyed-buffer.js';

/** Keeps the latest value of each key. Keys are compared by content. */
export class MapBuffer<K = unknown, V = unknown> extends KeyedBuffer<K, V, MapEntry<K, V>> {
  readonly type = 'map';
  private readonly rules: MapRules<K, V>;

  constructor(options: MapOptions<K, V>);
  /** @internal */
  constructor(options: MapOptions<K, V>, host: symbol | StandIn);
  constructor(options: MapOptions<K, V>, host?: symbol | StandIn) {
    const given = checkOptions(ownerOf(options), options, mapChecks);
    const merge = given.merge as MapOptions<K, V>['merge'];
    const rules = new MapRules<K, V>(given.name ?? DEFAULT_NAME, merge);
    super(given, { type: 'map', rules } as Kind<MapEntry<K, V>>, host);
    this.rules = rules;
  }

  /** Sets a key's value, and its version to 0. Returns false only if the write was dropped. */
  put(key: K, value: V, options?: WriteOptions<K>): boolean {
    if (this.isFast(options)) {
      const id = this.idOf(key);
      const hash = hashOf(id);
      const entry = this.table.latest(id, hash);
      if (entry === undefined || !entry.waits) {
        if (this.addFast(id, hash, key, value, entry)) return true;
      } else if (this.rules.merge === undefined) {
        setValue(entry, value);
        this.ledger.countMerge();
        return true;
      }
    }
    return this.writeOne(key, value, this.rules.put(value), options);
  }

  /** Sets a key's value unless an equal or greater version is known. Returns whether it did. */
  putNewer(key: K, value: V, version: Version, options?: WriteOptions<K>): boolean {
    if (this.isFast(options) && isVersion(version)) {
      const id = this.idOf(key);
      const hash = hashOf(id);
      const entry = this.table.latest(id, hash);
      if (isStale(version, this.table.knownVersion(id, entry))) {
        this.ledger.countMerge();
        return false;
      }
      const waits = entry !== undefined && entry.waits;
      const target = waits ? entry : this.addFast(id, hash, key, value, entry);
      if (target !== undefined) {
        setNewer(target, value, version, waits);
        if (waits) this.ledger.countMerge();
        return true;
      }
    }
    return this.writeOne(key, value, this.rules.putNewer(value, version), options);
  }

  /** `put` for each entry, in order. Returns how many were taken. A throw has written none. */
  putAll(
    entries: Iterable<readonly [K, V]> | (K extends string ? Partial<Record<K, V>> : never),
    options?: WriteOptions<K>,
  ): number {
    const isRecord = isPlainObject(entries) && !(Symbol.iterator in entries);
    const pairs = (isRecord ? Object.entries(entries) : entries) as Iterable<readonly [K, V]>;
    return this.writeAll(
      'putAll',
      pairs,
      (pair) => {
        this.assertTuple(pair, 2, 'putAll takes [key, value] pairs');
        return [pair[0], pair[1], this.rules.put(pair[1])];
      },
      options,
    );
  }

  /** `putNewer` for each triple, in order. Returns how many were taken. A throw has written none. */
  putAllNewer(triples: Iterable<readonly [K, V, Version]>, options?: WriteOptions<K>): number {
    return this.writeAll(
      'putAllNewer',
      triples,
      (triple) => {
        this.assertTuple(triple, 3, 'putAllNewer takes [key, value, version] triples');
        return [triple[0], triple[1], this.rules.putNewer(triple[1], triple[2])];
      },
      options,
    );
  }

  /** Waits for room, does `put`, and resolves at `until`. */
  putAsync(key: K, value: V, options?: AsyncWriteOptions<K>): Promise<void> {
    return this.writeAsync(key, value, this.rules.put(value), options);
  }

  /** Waits for room, does `putNewer`, and resolves at `until` with its answer. */
  putNewerAsync(
    key: K,
    value: V,
    version: Version,
    options?: AsyncWriteOptions<K>,
  ): Promise<boolean> {
    return this.writeAsync(key, value, this.rules.putNewer(value, version), options, true);
  }

  /** The value that waits for this key. One that a run has taken is not seen. */
  get(key: K): V | undefined;
  get<F>(key: K, fallback: F): V | F;
  get<F>(key: K, fallback?: F): V | F | undefined {
    const entry = this.table.waiting(key);
    return entry === undefined ? fallback : entry.value;
  }

  /** As `get`, but it also sees a value in flight, or parked to be tried again. */
  latest(key: K): V | undefined;
  latest<F>(key: K, fallback: F): V | F;
  latest<F>(key: K, fallback?: F): V | F | undefined {
    const id = keyId(this.name, key);
    const entry = this.table.latest(id) ?? this.table.pendingLetter(id);
    return entry === undefined ? fallback : entry.value;
  }

  /** Whether a value waits for this key. */
  has(key: K): boolean {
    return this.table.waiting(key) !== undefined;
  }

  /** Removes the value that waits for this key, and returns whether there was one. */
  delete(key: K): boolean {
    this.engine.guard.assertNotPreparing();
    const entry = this.table.waiting(key);
    if (entry !== undefined) this.engine.items.remove(entry, 'removed');
    return entry !== undefined;
  }

  private assertTuple(member: unknown, length: number, rule: string): void {
    if (!Array.isArray(member) || member.length !== length) {
      throw invalidArgument(this.name, rule, member);
    }
  }
}

// What `put` and `putNewer` mean. The fast path applies these to an entry, a change to a copy.

function isVersion(version: unknown): version is Version {
  return Number.isSafeInteger(version) || typeof version === 'bigint';
}

function isStale(version: Version, known: Version | undefined): boolean {
  return known !== undefined && version <= known;
}

function setValue<V>(state: KeyState<V>, value: V): KeyState<V> {
  state.value = value;
  state.version = state.updates = 0;
  state.isConditional = false;
  return state;
}

function setNewer<V>(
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
class MapRules<K, V> implements KeyRules<K, V, MapEntry<K, V>> {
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

  redrive(
    letter: Readonly<KeyState<V>>,
    isSuperseded: boolean,
    isNamed?: boolean,
  ): Change<V> | undefined {
    if (!isSuperseded || (isNamed && this.merge === undefined)) return () => letter;
    // A patch that still waits is the later one, and must neither be lost nor be overruled.
    if (isNamed) {
      return (waiting) =>
        waiting
          ? setValue(firstState(letter.value), this.combine(letter.value, waiting.value))
          : letter;
    }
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
