import type { KeyTable } from '../../lanes/key-table.js';
import type { Bulk } from '../../write/bulk-writes.js';
import { IGNORED, type PreparedWrite } from '../../write/prepared-write.js';
import { KeyedWrite } from './keyed-write.js';

type Prepare<M, K, V, T> = (member: M, earlier?: KeyedWrite<K, V, T>) => KeyedWrite<K, V, T>;

/** A bulk write to a Map, with a write for each member. */
export class KeyedBulk<M, K, V, T> implements Bulk<M, T> {
  readonly need = { items: 0, bytes: 0 };
  private readonly all: PreparedWrite<T>[] = [];
  private readonly last = new Map<unknown, KeyedWrite<K, V, T>>();

  constructor(
    private readonly idOf: (member: M) => unknown,
    private readonly prepare: Prepare<M, K, V, T>,
  ) {}

  add(member: M): void {
    const id = this.idOf(member);
    const write = this.prepare(member, this.last.get(id));
    if (write.item !== IGNORED) this.last.set(id, write);
    this.all.push(write);
    // Bytes are left out, since a later member may give them back.
    this.need.items += write.items;
  }

  writes(): PreparedWrite<T>[] {
    return this.all;
  }
}

/**
 * A long bulk write, with one write for each key. A key's first member is not prepared until it
 * must be, so that millions of keys can be refused without the memory for their entries.
 */
export class FoldedBulk<M, K, V, T> implements Bulk<M, T> {
  readonly need = { items: 0, bytes: 0 };
  private readonly byKey = new Map<unknown, M | KeyedWrite<K, V, T>>();

  constructor(
    private readonly idOf: (member: M) => unknown,
    private readonly prepare: Prepare<M, K, V, T>,
    private readonly table: Pick<KeyTable<K, V, T>, 'latest' | 'knownVersion'>,
  ) {}

  add(member: M): void {
    const { byKey, table } = this;
    const id = this.idOf(member);
    const held = byKey.get(id);
    if (held === undefined) {
      byKey.set(id, member);
      if (table.knownVersion(id, table.latest(id)) === undefined) this.need.items++;
      return;
    }
    const earlier = this.prepared(held);
    const write = this.prepare(member, earlier.item === IGNORED ? undefined : earlier);
    byKey.set(id, write.item === IGNORED ? earlier.absorb(write) : write.absorb(earlier));
  }

  writes(): PreparedWrite<T>[] {
    return Array.from(this.byKey.values(), (held) => this.prepared(held));
  }

  private prepared(held: M | KeyedWrite<K, V, T>): KeyedWrite<K, V, T> {
    return held instanceof KeyedWrite ? held : this.prepare(held);
  }
}
