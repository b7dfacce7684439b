import { checkOptions } from '../../../flow/options/check-options.js';
import type { Engine } from '../../engine/engine.js';
import { CounterRules } from './counter-rules.js';
import { hashOf } from '../../lanes/key-index.js';
import { KeyedTable } from '../../lanes/keyed-table.js';
import { KeyedWriter } from '../../write/keyed-writer.js';
import type { CounterEntry, CounterOptions } from '../../options/buffer-options.js';
import type { AsyncWriteOptions, WriteOptions } from '../../options/call-options.js';
import { batchBufferChecks } from '../../options/option-checks.js';
import { ownerOf } from '../../runtime/runtime.js';
import { BatchBuffer } from '../batch-buffer.js';

type Table<K> = KeyedTable<K, number, CounterEntry<K>>;

/** Sums increments, and delivers one total for each key. Keys are compared by content. */
export class CounterBuffer<K = unknown> extends BatchBuffer<CounterEntry<K>> {
  readonly type = 'counter';
  private readonly table: Table<K>;
  private readonly rules: CounterRules<K>;
  private readonly writer: KeyedWriter<K, number, CounterEntry<K>>;

  constructor(options: CounterOptions<K>);
  /** @internal */
  constructor(options: CounterOptions<K>, host: symbol);
  constructor(options: CounterOptions<K>, host?: symbol) {
    const given = checkOptions(ownerOf(options), options, batchBufferChecks);
    super(given, (engine) => new KeyedTable(engine, new CounterRules<K>(engine.name)), host);
    const engine = this.engine as Engine<CounterEntry<K>, Table<K>>;
    this.table = engine.contents;
    this.rules = this.table.rules as CounterRules<K>;
    this.writer = new KeyedWriter(engine);
  }

  /** Adds a finite step, which may be negative. Returns false only if the write was dropped. */
  increment(key: K, by = 1, options?: WriteOptions): boolean {
    const { writer } = this;
    if (options === undefined && writer.isPlain() && Number.isFinite(by)) {
      const id = writer.idOf(key);
      const hash = hashOf(id);
      const entry = this.table.latest(id, hash);
      if (entry === undefined || !entry.waits) {
        if (writer.insert(id, hash, key, by, entry)) return true;
      } else if (Number.isFinite(entry.value + by)) {
        entry.value += by;
        this.engine.ledger.countMerge();
        return true;
      }
    }
    return writer.write(key, this.rules.increment(by), options);
  }

  /** Waits for room, does `increment`, and resolves at `until`. */
  async incrementAsync(key: K, by = 1, options?: AsyncWriteOptions): Promise<void> {
    await this.writer.writeAsync(key, this.rules.increment(by), options);
  }

  /** The total that waits for this key, or 0. What a run has taken is not part of it. */
  count(key: K): number {
    return this.table.waiting(key)?.value ?? 0;
  }
}
