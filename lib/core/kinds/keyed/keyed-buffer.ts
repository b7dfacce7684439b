import type { Entry } from '../../lanes/entry.js';
import { hashOf } from '../../lanes/key-index.js';
import type { KeyTable } from '../../lanes/key-table.js';
import type { WaitingItems } from '../../lanes/waiting-items.js';
import { copyKey, keyId } from '../../model/key-id.js';
import type { Change, KeyState } from '../../model/key-rules.js';
import type { Ledger } from '../../model/ledger.js';
import type { ItemRecord, Packing } from '../../model/record.js';
import type { Route } from '../../model/route.js';
import {
  type AsyncWriteOptions,
  readWriteOptions,
  type WriteOptions,
} from '../../options/call-options.js';
import type { Bulk } from '../../write/intake.js';
import { IGNORED, type Packer, type PreparedWrite } from '../../write/prepare.js';
import type { WriteGuard } from '../../write/room.js';
import type { Router } from '../../write/router.js';
import { BatchBuffer } from '../batch-buffer.js';

/** The ways a write reaches a key of a Map or Counter. `T` is what a batch holds. */
export abstract class KeyedBuffer<K, V, T> extends BatchBuffer<T> {
  /** @internal */
  protected readonly table = this.engine.keys as KeyTable<K, V, T>;
  // Fields of their own, so that the fast path need not go through the engine.
  /** @internal */
  protected readonly ledger: Ledger = this.engine.ledger;
  private readonly guard: WriteGuard = this.engine.guard;
  private readonly router: Router<T> = this.engine.router;
  private readonly items: WaitingItems<T> = this.engine.items;

  /** @internal Whether a write may change its entry in place or `addFast` one, unprepared. */
  protected isFast(options: WriteOptions<K> | undefined): boolean {
    return options === undefined && this.guard.mayChangeFast() && this.table.hasNoLetters;
  }

  /** @internal */
  protected idOf(key: K): unknown {
    try {
      return keyId(this.name, key);
    } catch (error) {
      throw this.guard.rejected(error);
    }
  }

  /** @internal Adds an entry for a key that does not wait. Undefined if the write must be prepared after all. */
  protected addFast(
    id: unknown,
    hash: number,
    key: K,
    value: V,
    inFlight?: Entry<K, V, T>,
  ): Entry<K, V, T> | undefined {
    const { guard, items } = this;
    if (!guard.mayAddFast()) return undefined;
    // A key in flight keeps its lane, but its group still has to have room.
    const asks = inFlight === undefined || typeof inFlight.route !== 'number';
    const own = asks ? this.routeFast(key) : inFlight.route;
    if (own === undefined) return undefined;
    const route = inFlight === undefined ? own : inFlight.route;
    const entry = this.table.add(id, hash, id === key ? key : copyKey(key), value, route, inFlight);
    items.addRecord(entry);
    return entry;
  }

  /** @internal Applies the members in order, each read by `read`. Returns how many were taken. */
  protected writeAll<M>(
    call: string,
    members: Iterable<M>,
    read: (member: M) => [key: K, value: V, change: Change<V>],
    options: WriteOptions<K> | undefined,
  ): number {
    const { intake, settings, runtime, packer } = this.engine;
    let index = 0;
    // Each member comes here once, as it is added.
    const idOf = (member: M): unknown => {
      const [key, value] = read(member);
      packer.validate(value, index++);
      return keyId(this.name, key);
    };
    const begin = (isLong: boolean): Bulk<M, T> => {
      const partitionKey = readWriteOptions(this.name, options);
      const prepare = (member: M, earlier?: KeyedWrite<K, V, T>): KeyedWrite<K, V, T> => {
        const [key, , change] = read(member);
        return this.prepare(key, change, partitionKey, earlier);
      };
      const isEachSeen = settings.admission !== undefined || runtime.events.topics.write.isHeard;
      return isLong && !isEachSeen
        ? new FoldedBulk(idOf, prepare, this.table)
        : new KeyedBulk(idOf, prepare);
    };
    return intake.writeAll(call, members, begin, withOwnKey);
  }

  /** @internal */
  protected writeOne(
    key: K,
    value: V,
    change: Change<V>,
    options: WriteOptions<K> | undefined,
  ): boolean {
    return this.engine.intake.writeOne(() => {
      this.engine.packer.validate(value);
      return this.prepare(key, change, readWriteOptions(this.name, options));
    });
  }

  /** @internal Under `answers`, it resolves with whether the write was stored. */
  protected writeAsync<R>(
    key: K,
    value: V,
    change: Change<V>,
    options: AsyncWriteOptions<K> | undefined,
    answers?: boolean,
  ): Promise<R> {
    const prepare = (routing: unknown): PreparedWrite<T> => {
      this.engine.packer.validate(value);
      return this.prepare(key, change, routing);
    };
    return this.engine.awaited.write(options, prepare, answers) as Promise<R>;
  }

  /** @internal */
  protected rewrite(letter: Entry<K, V, T>, isNamed: boolean): PreparedWrite<T> | undefined {
    const { items, packer } = this.engine;
    const { id, key, route } = letter;
    const change = this.table.rules.redrive(letter, letter.isSuperseded, isNamed);
    return (
      change && new KeyedWrite(this.table, items, packer, { id, key, change, route: () => route })
    );
  }

  private routeFast(key: K): Route | undefined {
    return this.router.isSkipped(undefined) ? 0 : this.router.routeFast(key, undefined);
  }

  private prepare(
    given: K,
    change: Change<V>,
    partitionKey: unknown,
    earlier?: KeyedWrite<K, V, T>,
  ): KeyedWrite<K, V, T> {
    const { router, items, packer } = this.engine;
    const id = keyId(this.name, given);
    const key = copyKey(given);
    const asked = { id, key, change, route: () => router.routeOf(key, partitionKey) };
    return new KeyedWrite(this.table, items, packer, asked, earlier);
  }
}

/** A generator may change its key, or its whole tuple, before it yields the next. */
function withOwnKey<M>(member: M): M {
  if (!Array.isArray(member)) return member;
  const tuple = member.slice() as unknown[];
  if (typeof tuple[0] === 'object' && isValidKey(tuple[0])) tuple[0] = copyKey(tuple[0]);
  return tuple as M;
}

function isValidKey(key: unknown): boolean {
  try {
    return keyId('', key) !== undefined;
  } catch {
    return false;
  }
}

/** What was asked of one key. */
interface KeyChange<K, V> {
  readonly id: unknown;
  readonly key: K;
  readonly change: Change<V>;
  /** Asked only for a key that has no record yet. */
  readonly route: () => Route;
}

/** A write to a Map or Counter, worked out against what the key holds now. */
class KeyedWrite<K, V, T> implements PreparedWrite<T> {
  readonly item: T | typeof IGNORED = IGNORED;
  readonly route: Route;
  items = 0;
  bytes = 0;
  folded = 0;
  /** How many other writes it stands for, ignored ones included. */
  private absorbed = 0;
  private readonly hash: number;
  private readonly next: { readonly state: KeyState<V>; readonly packing: Packing } | undefined;

  /** `earlier` is the last write to this key in the same bulk write that was not ignored. */
  constructor(
    private readonly table: KeyTable<K, V, T>,
    private readonly waitingItems: WaitingItems<T>,
    private readonly packer: Packer<T>,
    readonly identity: KeyChange<K, V>,
    earlier?: KeyedWrite<K, V, T>,
  ) {
    const { id, key, change } = identity;
    this.hash = hashOf(id);
    const latest = table.latest(id, this.hash);
    const last = latest ?? table.pendingLetter(id);
    const stored = latest?.waits ? latest : undefined;
    const waiting = earlier?.next?.state ?? stored;
    const state = change(waiting, waiting?.version ?? table.knownVersion(id, last));
    const route =
      (earlier ?? latest)?.route ??
      table.unreadRouteOf(id) ??
      last?.route ??
      table.routeAtHandler(id);
    this.route = route ?? (state === undefined ? 0 : identity.route());
    if (state === undefined) return;
    const item = table.rules.toItem(key, state);
    const packing = packer.pack(item);
    this.item = item;
    this.next = { state, packing };
    this.items = waiting === undefined ? 1 : 0;
    this.bytes = packing.bytes - ((earlier?.next?.packing ?? stored)?.bytes ?? 0);
  }

  get payload(): Uint8Array | undefined {
    return this.next?.packing.payload;
  }

  get subject(): K {
    return this.identity.key;
  }

  /** Stands for another write to its key too, which then needs no commit. */
  absorb(other: KeyedWrite<K, V, T>): this {
    this.items += other.items;
    this.bytes += other.bytes;
    this.folded += other.folded + (other.item === IGNORED ? 0 : 1);
    this.absorbed += other.absorbed + 1;
    return this;
  }

  bytesAlone(): number {
    const { key, change } = this.identity;
    const state = change(undefined, undefined);
    return state === undefined ? 0 : this.packer.pack(this.table.rules.toItem(key, state)).bytes;
  }

  again(): PreparedWrite<T> {
    return new KeyedWrite(this.table, this.waitingItems, this.packer, this.identity);
  }

  commit(): ItemRecord<T> | undefined {
    const { table, waitingItems, next } = this;
    const { id, key } = this.identity;
    let entry = table.latest(id, this.hash);
    waitingItems.ledger.written += this.absorbed;
    waitingItems.ledger.merged += this.absorbed;
    if (next === undefined) {
      waitingItems.ledger.countMerge();
      return entry;
    }
    if (entry?.waits) {
      waitingItems.revise(entry.set(next.state), next.packing);
    } else {
      entry = table.add(id, this.hash, key, next.state.value, this.route, entry).set(next.state);
      waitingItems.addRecord(entry, next.packing);
    }
    table.supersedeLetters(entry);
    return entry;
  }
}

type Prepare<M, K, V, T> = (member: M, earlier?: KeyedWrite<K, V, T>) => KeyedWrite<K, V, T>;

/** A bulk write to a Map, with a write for each member. */
class KeyedBulk<M, K, V, T> implements Bulk<M, T> {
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
class FoldedBulk<M, K, V, T> implements Bulk<M, T> {
  readonly need = { items: 0, bytes: 0 };
  private readonly byKey = new Map<unknown, M | KeyedWrite<K, V, T>>();

  constructor(
    private readonly idOf: (member: M) => unknown,
    private readonly prepare: Prepare<M, K, V, T>,
    private readonly table: KeyTable<K, V, T>,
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
