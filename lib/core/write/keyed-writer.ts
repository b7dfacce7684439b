import { type Draft, IGNORED } from './draft.js';
import type { Engine } from '../engine/engine.js';
import {
  type AsyncWriteOptions,
  readWriteOptions,
  type WriteOptions,
} from '../options/call-options.js';
import { keyId } from '../model/key-id.js';
import type { Change, Entry } from '../lanes/entry.js';
import { KeyedDraft } from './keyed-draft.js';
import type { KeyedTable } from '../lanes/keyed-table.js';

/** The ways a write reaches a Map's or Counter's table. */
export class KeyedWriter<K, V, T> {
  private readonly table: KeyedTable<K, V, T>;

  constructor(private readonly engine: Engine<T, KeyedTable<K, V, T>>) {
    this.table = engine.contents;
  }

  /** Whether a write may skip its draft, and change its entry or `insert` one. */
  isPlain(): boolean {
    return this.engine.intake.takesPlainChange() && this.table.hasNoLetters;
  }

  idOf(key: K): unknown {
    try {
      return keyId(this.engine.name, key);
    } catch (error) {
      this.engine.ledger.rejected++;
      throw error;
    }
  }

  /** Adds an entry for a key that does not wait. Undefined if that needs a draft after all. */
  insert(
    id: unknown,
    hash: number,
    key: K,
    value: V,
    inFlight?: Entry<K, V, T>,
  ): Entry<K, V, T> | undefined {
    const { intake, stock } = this.engine;
    if (!intake.takesPlainItem()) return undefined;
    const route = inFlight === undefined ? intake.routeOf(key, undefined) : inFlight.route;
    const entry = this.table.create(id, hash, key, value, route);
    this.table.link(entry, inFlight);
    stock.addSlot(entry);
    return entry;
  }

  /** Whether the write was taken, and neither dropped nor ignored. */
  write(key: K, change: Change<V>, options: WriteOptions | undefined): boolean {
    const { intake, name } = this.engine;
    return intake.write(1, () => [this.draft(key, change, readWriteOptions(name, options))]) > 0;
  }

  /** Applies the members in order, each read by `read`, and returns how many were taken. */
  writeAll<M>(
    members: readonly M[],
    read: (member: M) => [K, Change<V>],
    options: WriteOptions | undefined,
  ): number {
    const { intake, name } = this.engine;
    return intake.write(members.length, () => {
      const partitionKey = readWriteOptions(name, options);
      const earlier = new Map<unknown, KeyedDraft<K, V, T>>();
      return members.map((member) => this.draft(...read(member), partitionKey, earlier));
    });
  }

  writeAsync(key: K, change: Change<V>, options: AsyncWriteOptions | undefined): Promise<boolean> {
    return this.engine.awaitedWrites.write(options, (pk) => this.draft(key, change, pk));
  }

  private draft(
    key: K,
    change: Change<V>,
    partitionKey: unknown,
    earlier?: Map<unknown, KeyedDraft<K, V, T>>,
  ): Draft<T> {
    const { engine, table } = this;
    const id = keyId(engine.name, key);
    const route = (): number => engine.router.routeOf(key, partitionKey);
    const draft = new KeyedDraft(engine, table, { id, key, change, route }, earlier?.get(id));
    if (draft.item !== IGNORED) earlier?.set(id, draft);
    return draft;
  }
}
