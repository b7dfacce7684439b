import type { Draft } from '../write/draft.js';
import type { Engine } from '../engine/engine.js';
import type { Version } from '../options/buffer-options.js';
import { keyId } from '../model/key-id.js';
import type { Contents, Outcome } from './contents.js';
import type { Slot } from './slot.js';
import { Entry, type Rules } from './entry.js';
import { hashOf, KeyIndex } from './key-index.js';
import { KeyedDraft } from '../write/keyed-draft.js';
import { VersionMemory } from './version-memory.js';

/** Finds a Map's or Counter's entries by key, wherever they are. */
export class KeyedTable<K, V, T> implements Contents<T> {
  readonly type: 'map' | 'counter';
  readonly isVoid: ((slot: Slot<T>) => boolean) | undefined;
  /** The newest entry of each key that waits or is in flight. */
  private readonly index = new KeyIndex<Entry<K, V, T>>();
  /** Dead letters that no later write has superseded. */
  private readonly letters = new Map<unknown, Set<Entry<K, V, T>>>();
  private readonly memory: VersionMemory | undefined;

  constructor(
    private readonly engine: Engine<T>,
    readonly rules: Rules<K, V, T>,
    rememberVersions = 0,
  ) {
    const { type, isVoid } = rules;
    this.type = type;
    this.isVoid = isVoid && ((slot) => isVoid((slot as Entry<K, V, T>).value));
    this.memory = rememberVersions > 0 ? new VersionMemory(rememberVersions) : undefined;
  }

  /** While true, a write has no dead letter to supersede. */
  get hasNoLetters(): boolean {
    return this.letters.size === 0;
  }

  latest(id: unknown, hash = hashOf(id)): Entry<K, V, T> | undefined {
    return this.index.get(id, hash);
  }

  waiting(key: K): Entry<K, V, T> | undefined {
    const entry = this.latest(keyId(this.engine.name, key));
    return entry?.waits ? entry : undefined;
  }

  rememberedVersion(id: unknown): Version | undefined {
    return this.memory?.get(id);
  }

  /** Makes an entry that is in no store and no index yet. */
  create(id: unknown, hash: number, key: K, value: V, route: number): Entry<K, V, T> {
    return new Entry(route, this.rules, id, hash, key, value);
  }

  /** Makes an entry its key's next one, after `older` and before `newer`. */
  link(entry: Entry<K, V, T>, older: Entry<K, V, T> | undefined, newer?: Entry<K, V, T>): void {
    if (older !== undefined) {
      (entry.older = older).newer = entry;
      if (newer === undefined) this.index.delete(older);
    }
    if (newer !== undefined) (entry.newer = newer).older = entry;
    else this.index.add(entry);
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
    if (outcome === 'processed') this.memory?.remember(id, entry.version);
    else if (outcome === 'deadLettered') this.watchLetter(entry, newer);
  }

  /** Marks the key's dead letters that this later entry outdates. */
  supersedeLetters(later: Entry<K, V, T>): void {
    for (const letter of this.letters.get(later.id) ?? []) {
      if (!this.rules.supersedes?.(later, letter)) continue;
      this.forget(letter);
      letter.isSuperseded = true;
      this.engine.deadLetters.record(letter);
    }
  }

  isSuperseded(letter: Entry<K, V, T>): boolean {
    return letter.isSuperseded;
  }

  redraft(letter: Entry<K, V, T>): Draft<T> | undefined {
    const { id, key, route } = letter;
    const change = this.rules.redrive(letter, letter.isSuperseded);
    return change && new KeyedDraft(this.engine, this, { id, key, change, route: () => route });
  }

  forget(letter: Entry<K, V, T>): void {
    const letters = this.letters.get(letter.id);
    if (letters?.delete(letter) && letters.size === 0) this.letters.delete(letter.id);
  }

  restore(item: T, route: number): { slot: Slot<T>; older?: Slot<T> } {
    const { key, state } = this.rules.fromItem(item);
    const id = keyId(this.engine.name, key);
    const hash = hashOf(id);
    // New writes wait throughout a replay, and belong after all that it brings.
    const latest = this.latest(id, hash);
    const newer = latest?.waits ? latest : undefined;
    const older = newer === undefined ? latest : newer.older;
    const slot = this.create(id, hash, key, state.value, older?.route ?? route).set(state);
    this.link(slot, older, newer);
    this.supersedeLetters(slot);
    return { slot, older };
  }

  restoreParked(item: T, route: number, isSuperseded: boolean): Slot<T> {
    const { key, state } = this.rules.fromItem(item);
    const id = keyId(this.engine.name, key);
    const letter = this.create(id, hashOf(id), key, state.value, route).set(state);
    letter.isSuperseded = isSuperseded;
    if (!isSuperseded) this.watchLetter(letter, this.latest(id, letter.hash));
    return letter;
  }

  reconcile(replayed: readonly Entry<K, V, T>[]): void {
    for (const { newer, version } of replayed) {
      if (newer?.waits && newer.isConditional && newer.version <= version) {
        this.engine.stock.remove(newer, 'merged');
      }
    }
  }

  private watchLetter(letter: Entry<K, V, T>, later: Entry<K, V, T> | undefined): void {
    if (this.rules.supersedes === undefined) return;
    letter.isSuperseded = later !== undefined && this.rules.supersedes(later, letter);
    if (letter.isSuperseded) return;
    this.letters.set(
      letter.id,
      (this.letters.get(letter.id) ?? new Set<typeof letter>()).add(letter),
    );
  }
}
