import { type Draft, IGNORED } from './draft.js';
import type { Packing } from './packer.js';
import type { Engine } from '../engine/engine.js';
import type { Slot } from '../lanes/slot.js';
import type { Change, State } from '../lanes/entry.js';
import { hashOf } from '../lanes/key-index.js';
import type { KeyedTable } from '../lanes/keyed-table.js';

/** A write to one key. */
export interface KeyedWrite<K, V> {
  readonly id: unknown;
  readonly key: K;
  readonly change: Change<V>;
  /** Asked only for a key that neither waits nor is in flight. */
  readonly route: () => number;
}

/** A write to a Map or Counter, worked out against what the key holds now. */
export class KeyedDraft<K, V, T> implements Draft<T> {
  readonly item: T | typeof IGNORED = IGNORED;
  readonly route: number;
  readonly items: 0 | 1 = 0;
  readonly bytes: number = 0;
  private readonly hash: number;
  private readonly next: { readonly state: State<V>; readonly packing: Packing } | undefined;

  /** `earlier` is the last draft for this key in the same bulk write that was not ignored. */
  constructor(
    private readonly engine: Engine<T>,
    private readonly table: KeyedTable<K, V, T>,
    readonly identity: KeyedWrite<K, V>,
    earlier?: KeyedDraft<K, V, T>,
  ) {
    const { id, key, change } = identity;
    this.hash = hashOf(id);
    const latest = table.latest(id, this.hash);
    const stored = latest?.waits ? latest : undefined;
    const waiting = earlier?.next?.state ?? stored;
    const state = change(waiting, (waiting ?? latest)?.version ?? table.rememberedVersion(id));
    this.route = (earlier ?? latest)?.route ?? (state === undefined ? 0 : identity.route());
    if (state === undefined) return;
    const item = table.rules.toItem(key, state);
    const packing = engine.packer.pack(item);
    this.item = item;
    this.next = { state, packing };
    this.items = waiting === undefined ? 1 : 0;
    this.bytes = packing.bytes - ((earlier?.next?.packing ?? stored)?.bytes ?? 0);
  }

  get subject(): K {
    return this.identity.key;
  }

  again(): Draft<T> {
    return new KeyedDraft(this.engine, this.table, this.identity);
  }

  commit(): Slot<T> | undefined {
    const { engine, table, next } = this;
    const { id, key } = this.identity;
    let entry = table.latest(id, this.hash);
    if (next === undefined) {
      engine.ledger.countMerge();
      return entry;
    }
    if (entry?.waits) {
      engine.stock.revise(entry.set(next.state), next.packing);
    } else {
      const inFlight = entry;
      entry = table.create(id, this.hash, key, next.state.value, this.route).set(next.state);
      table.link(entry, inFlight);
      engine.stock.addSlot(entry, next.packing);
    }
    table.supersedeLetters(entry);
    return entry;
  }
}
