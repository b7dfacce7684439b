import { checkOptions } from '../../../flow/options/check-options.js';
import type { Engine } from '../../engine/engine.js';
import { invalidArgument } from '../../model/errors/errors.js';
import { hashOf } from '../../lanes/key-index.js';
import { KeyedTable } from '../../lanes/keyed-table.js';
import { KeyedWriter } from '../../write/keyed-writer.js';
import { isVersion, MapRules } from './map-rules.js';
import type { MapEntry, MapOptions, Version } from '../../options/buffer-options.js';
import type { AsyncWriteOptions, WriteOptions } from '../../options/call-options.js';
import { mapChecks } from '../../options/option-checks.js';
import { isPlainObject } from '../../model/key-id.js';
import { ownerOf } from '../../runtime/runtime.js';
import { BatchBuffer } from '../batch-buffer.js';

type Table<K, V> = KeyedTable<K, V, MapEntry<K, V>>;

/** Keeps the latest value of each key. Keys are compared by content. */
export class MapBuffer<K = unknown, V = unknown> extends BatchBuffer<MapEntry<K, V>> {
  readonly type = 'map';
  private readonly table: Table<K, V>;
  private readonly rules: MapRules<K, V>;
  private readonly writer: KeyedWriter<K, V, MapEntry<K, V>>;

  constructor(options: MapOptions<K, V>);
  /** @internal */
  constructor(options: MapOptions<K, V>, host: symbol);
  constructor(options: MapOptions<K, V>, host?: symbol) {
    const given = checkOptions(ownerOf(options), options, mapChecks);
    const merge = given.merge as MapOptions<K, V>['merge'];
    super(
      given,
      (engine) => new KeyedTable(engine, new MapRules(engine.name, merge), given.rememberVersions),
      host,
    );
    const engine = this.engine as Engine<MapEntry<K, V>, Table<K, V>>;
    this.table = engine.contents;
    this.rules = this.table.rules as MapRules<K, V>;
    this.writer = new KeyedWriter(engine);
  }

  /** Sets a key's value, and its version to 0. Returns false only if the write was dropped. */
  put(key: K, value: V, options?: WriteOptions): boolean {
    const { writer } = this;
    if (options === undefined && writer.isPlain()) {
      const id = writer.idOf(key);
      const hash = hashOf(id);
      const entry = this.table.latest(id, hash);
      if (entry === undefined || !entry.waits) {
        if (writer.insert(id, hash, key, value, entry)) return true;
      } else if (this.rules.merge === undefined) {
        entry.value = value;
        entry.version = entry.updates = 0;
        entry.isConditional = false;
        this.engine.ledger.countMerge();
        return true;
      }
    }
    return writer.write(key, this.rules.put(value), options);
  }

  /** Sets a key's value unless an equal or greater version is known. Returns whether it did. */
  putNewer(key: K, value: V, version: Version, options?: WriteOptions): boolean {
    const { writer, table } = this;
    if (options === undefined && writer.isPlain() && isVersion(version)) {
      const id = writer.idOf(key);
      const hash = hashOf(id);
      const entry = table.latest(id, hash);
      const known = entry === undefined ? table.rememberedVersion(id) : entry.version;
      if (known !== undefined && version <= known) {
        this.engine.ledger.countMerge();
        return false;
      }
      if (entry?.waits) {
        entry.value = value;
        entry.version = version;
        entry.updates++;
        this.engine.ledger.countMerge();
        return true;
      }
      const added = writer.insert(id, hash, key, value, entry);
      if (added !== undefined) {
        added.version = version;
        added.isConditional = true;
        return true;
      }
    }
    return writer.write(key, this.rules.putNewer(value, version), options);
  }

  /** `put` for each entry, in order. Returns how many were taken. A throw has written none. */
  putAll(
    entries: Iterable<readonly [K, V]> | (K extends string ? Partial<Record<K, V>> : never),
    options?: WriteOptions,
  ): number {
    const isRecord = isPlainObject(entries) && !(Symbol.iterator in entries);
    const pairs = (isRecord ? Object.entries(entries) : entries) as Iterable<readonly [K, V]>;
    return this.writer.writeAll(
      this.engine.intake.collect('putAll', pairs),
      (pair) => {
        this.assertTuple(pair, 2, 'putAll takes [key, value] pairs');
        return [pair[0], this.rules.put(pair[1])];
      },
      options,
    );
  }

  /** `putNewer` for each triple, in order. Returns how many were taken. A throw has written none. */
  putAllNewer(triples: Iterable<readonly [K, V, Version]>, options?: WriteOptions): number {
    return this.writer.writeAll(
      this.engine.intake.collect('putAllNewer', triples),
      (triple) => {
        this.assertTuple(triple, 3, 'putAllNewer takes [key, value, version] triples');
        return [triple[0], this.rules.putNewer(triple[1], triple[2])];
      },
      options,
    );
  }

  /** Waits for room, does `put`, and resolves at `until`. */
  async putAsync(key: K, value: V, options?: AsyncWriteOptions): Promise<void> {
    await this.writer.writeAsync(key, this.rules.put(value), options);
  }

  /** Waits for room, does `putNewer`, and resolves at `until` with its answer. */
  putNewerAsync(key: K, value: V, version: Version, options?: AsyncWriteOptions): Promise<boolean> {
    return this.writer.writeAsync(key, this.rules.putNewer(value, version), options);
  }

  /** The value that waits for this key. One that a run has taken is not seen. */
  get(key: K): V | undefined;
  get<F>(key: K, fallback: F): V | F;
  get<F>(key: K, fallback?: F): V | F | undefined {
    const entry = this.table.waiting(key);
    return entry === undefined ? fallback : entry.value;
  }

  /** Whether a value waits for this key. */
  has(key: K): boolean {
    return this.table.waiting(key) !== undefined;
  }

  /** Removes the value that waits for this key, and returns whether there was one. */
  delete(key: K): boolean {
    const { intake, stock } = this.engine;
    intake.assertNotDrafting();
    const entry = this.table.waiting(key);
    if (entry === undefined) return false;
    stock.remove(entry, 'removed');
    intake.review();
    return true;
  }

  private assertTuple(member: unknown, length: number, rule: string): void {
    if (!Array.isArray(member) || member.length !== length) {
      throw invalidArgument(this.name, rule, member);
    }
  }
}
