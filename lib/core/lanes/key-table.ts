import { keyId } from '../model/key-id.js';
import type { KeyRules, KeyState, Version } from '../model/key-rules.js';
import type { Outcome } from '../model/ledger.js';
import type { JournalRecord } from '../model/ports/journal.js';
import type { ItemRecord } from '../model/record.js';
import type { Route } from '../model/route.js';
import type { UnreadKeys } from './cursor.js';
import { Entry } from './entry.js';
import { hashOf, KeyIndex } from './key-index.js';
import type { ParkedLetters } from './letters.js';

type Stored = Pick<JournalRecord, 'isConditional'> & { readonly route: Route };

/** A table of keys, for parts that know its entries only as records. A Queue has none. */
export interface Keys<T> {
  /** The record no longer waits, nor is it in flight. */
  release(record: ItemRecord<T>, outcome: Outcome): void;
  /** A parked letter has been delivered after all. */
  noteDelivered(letter: ItemRecord<T>): void;
  /** Whether the letter's key has an entry of a lower version, which must be delivered first. */
  hasStaleEntry(letter: ItemRecord<T>): boolean;
  /** Makes a letter an entry in flight again. It is in no store yet. */
  putBack(letter: ItemRecord<T>): ItemRecord<T>;
  restore(item: T, stored: Stored): ItemRecord<T>;
  restoreParked(item: T, stored: Stored, isSuperseded: boolean): ItemRecord<T>;
  olderOf(record: ItemRecord<T>): ItemRecord<T> | undefined;
  /** The waiting entries that were written before these were replayed, and prove stale. */
  overruledBy(replayed: readonly ItemRecord<T>[]): ItemRecord<T>[];
}

/** Finds a Map's or Counter's entries by key, wherever they are. */
export class KeyTable<K, V, T> implements Keys<T> {
  readonly isVoid: ((record: ItemRecord<T>) => boolean) | undefined;
  /** During a replay: the keys that are still on disk. */
  unread: UnreadKeys | undefined = undefined;
  /** The newest entry of each key that waits or is in flight. */
  private readonly index = new KeyIndex<Entry<K, V, T>>();
  /** Dead letters that no later write has superseded. */
  private readonly letters = this.parked.standing as Map<unknown, Set<Entry<K, V, T>>>;
  private readonly memory: VersionMemory | undefined;

  constructor(
    private readonly buffer: string,
    readonly rules: KeyRules<K, V, T>,
    private readonly parked: ParkedLetters<T>,
    private readonly hasGroups: boolean,
    rememberVersions = 0,
  ) {
    const { isVoid } = rules;
    this.isVoid = isVoid && ((record) => isVoid((record as Entry<K, V, T>).value));
    this.memory = rememberVersions > 0 ? new VersionMemory(rememberVersions) : undefined;
  }

  /** While true, a write has no dead letter to supersede. */
  get hasNoLetters(): boolean {
    return this.letters.size === 0;
  }

  latest(id: unknown, hash = hashOf(id)): Entry<K, V, T> | undefined {
    return this.index.get(id, hash);
  }

  /** A letter that will be redriven automatically counts as in flight, for versions and routes. */
  pendingLetter(id: unknown): Entry<K, V, T> | undefined {
    if (this.letters.size === 0) return undefined;
    return [...(this.letters.get(id) ?? [])].findLast(
      (letter) => this.parked.find(letter)?.willRedrive,
    );
  }

  /** Until the handler answers, a crash would replay its letter, so the key stays in that lane. */
  routeAtHandler(id: unknown): Route | undefined {
    if (this.letters.size === 0) return undefined;
    return [...(this.letters.get(id) ?? [])].find((letter) => !this.parked.find(letter))?.route;
  }

  /** The route of a key that is still on disk. A group follows from its key, so needs none. */
  unreadRouteOf(id: unknown): number | undefined {
    return this.hasGroups ? undefined : this.unread?.routeOf(id);
  }

  waiting(key: K): Entry<K, V, T> | undefined {
    const entry = this.latest(keyId(this.buffer, key));
    return entry?.waits ? entry : undefined;
  }

  /** The key's entries that wait, are in flight, or are parked to be tried again. */
  unsettled(key: K): Entry<K, V, T>[] {
    const id = keyId(this.buffer, key);
    const letters = [...this.parked.ofKey(id)] as Entry<K, V, T>[];
    const entries = letters.filter((letter) => this.parked.find(letter)!.willRedrive);
    for (let entry = this.latest(id); entry !== undefined; entry = entry.older) entries.push(entry);
    return entries;
  }

  /** That of the key's `latest` entry, or else the one that is remembered. */
  knownVersion(id: unknown, latest: Entry<K, V, T> | undefined): Version | undefined {
    return latest === undefined ? this.memory?.get(id) : latest.version;
  }

  /** Makes a key's next entry, after `older` and before `newer`. It is in no store yet. */
  add(
    id: unknown,
    hash: number,
    key: K,
    value: V,
    route: Route,
    older: Entry<K, V, T> | undefined,
    newer?: Entry<K, V, T>,
  ): Entry<K, V, T> {
    const entry = new Entry(route, this.rules, id, hash, key, value);
    if (older === undefined && newer === undefined) this.index.add(entry);
    else this.link(entry, older, newer);
    return entry;
  }

  release(entry: Entry<K, V, T>, outcome: Outcome): void {
    const { id, older, newer } = entry;
    entry.older = entry.newer = undefined;
    if (older !== undefined) older.newer = newer;
    if (newer !== undefined) {
      newer.older = older;
    } else {
      this.index.delete(entry);
      if (older !== undefined) this.index.add(older);
    }
    if (outcome === 'deadLettered') this.watchLetter(entry, newer);
    if (outcome !== 'processed') return;
    this.memory?.remember(id, entry.version);
    // Under `auto` an entry may land ahead of earlier ones, which then become letters.
    for (let passed = older; passed !== undefined; passed = passed.older) {
      if (this.rules.supersedes?.(entry, passed)) passed.isSuperseded = true;
    }
  }

  /** Marks the key's dead letters that this later entry outdates. */
  supersedeLetters(later: Entry<K, V, T>): void {
    for (const letter of this.letters.get(later.id) ?? []) {
      if (this.rules.supersedes?.(later, letter)) this.parked.supersede(letter);
    }
  }

  hasStaleEntry(letter: Entry<K, V, T>): boolean {
    const mayBeStale = this.rules.supersedes !== undefined && !letter.isSuperseded;
    return mayBeStale && this.latest(letter.id, letter.hash) !== undefined;
  }

  noteDelivered(letter: Entry<K, V, T>): void {
    if (!letter.isSuperseded) this.memory?.remember(letter.id, letter.version);
  }

  /** Takes apart an item from the journal, which may also know whether it was conditional. */
  read(item: T, isConditional?: boolean): { id: unknown; key: K; state: KeyState<V> } {
    const { key, state } = this.rules.fromItem(item);
    state.isConditional = isConditional ?? state.isConditional;
    return { id: keyId(this.buffer, key), key, state };
  }

  restore(item: T, stored: Stored): ItemRecord<T> {
    const { id, key, state } = this.read(item, stored.isConditional);
    this.unread?.remove(id);
    // New writes wait throughout their lane's replay, and belong after all that it brings.
    return this.insert(id, key, state, stored.route);
  }

  putBack(letter: Entry<K, V, T>): ItemRecord<T> {
    return this.insert(letter.id, letter.key, letter, letter.route);
  }

  restoreParked(item: T, stored: Stored, isSuperseded: boolean): ItemRecord<T> {
    const { id, key, state } = this.read(item, stored.isConditional);
    const letter = new Entry(stored.route, this.rules, id, hashOf(id), key, state.value).set(state);
    letter.isSuperseded = isSuperseded;
    if (!isSuperseded) this.watchLetter(letter, this.latest(id, letter.hash));
    return letter;
  }

  olderOf(entry: Entry<K, V, T>): ItemRecord<T> | undefined {
    return entry.older;
  }

  overruledBy(replayed: readonly Entry<K, V, T>[]): ItemRecord<T>[] {
    return replayed.flatMap(({ newer, version }) =>
      newer?.waits && newer.isConditional && newer.version <= version ? newer : [],
    );
  }

  private link(entry: Entry<K, V, T>, older?: Entry<K, V, T>, newer?: Entry<K, V, T>): void {
    if (older !== undefined) {
      (entry.older = older).newer = entry;
      if (newer === undefined) this.index.delete(older);
    }
    if (newer !== undefined) (entry.newer = newer).older = entry;
    else this.index.add(entry);
  }

  /** Adds an entry in flight, ahead of the one that waits. */
  private insert(id: unknown, key: K, state: KeyState<V>, route: Route): Entry<K, V, T> {
    const hash = hashOf(id);
    const latest = this.latest(id, hash);
    const newer = latest?.waits ? latest : undefined;
    const older = newer === undefined ? latest : newer.older;
    const entry = this.add(id, hash, key, state.value, older?.route ?? route, older, newer);
    this.supersedeLetters(entry.set(state));
    return entry;
  }

  private watchLetter(letter: Entry<K, V, T>, later: Entry<K, V, T> | undefined): void {
    if (this.rules.supersedes === undefined) return;
    letter.isSuperseded ||= later !== undefined && this.rules.supersedes(later, letter);
    if (letter.isSuperseded) return;
    this.letters.set(
      letter.id,
      (this.letters.get(letter.id) ?? new Set<typeof letter>()).add(letter),
    );
  }
}

const CURSOR_LIFETIME = 4096;

/** The versions of the keys that were delivered last. */
class VersionMemory {
  /** In order of delivery. */
  private readonly versions = new Map<unknown, Version>();
  // A fresh iterator would step over every deleted key, and an old one keeps outgrown tables alive.
  private oldest: Iterator<unknown> | undefined = undefined;
  private writes = 0;

  constructor(private readonly limit: number) {}

  get(id: unknown): Version | undefined {
    return this.versions.get(id);
  }

  remember(id: unknown, version: Version): void {
    this.versions.delete(id);
    this.versions.set(id, version);
    if (++this.writes % CURSOR_LIFETIME === 0) this.oldest = undefined;
    if (this.versions.size <= this.limit) return;
    this.oldest ??= this.versions.keys();
    this.versions.delete(this.oldest.next().value);
  }
}
