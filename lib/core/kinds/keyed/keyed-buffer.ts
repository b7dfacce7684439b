import type { Entry } from '../../lanes/entry.js';
import type { KeyTable } from '../../lanes/key-table.js';
import { keyId } from '../../model/key-id.js';
import type { Change } from '../../model/key-rules.js';
import {
  type AsyncWriteOptions,
  readWriteOptions,
  type WriteOptions,
} from '../../options/call-options.js';
import { IGNORED, type PreparedWrite } from '../../write/prepared-write.js';
import { BatchBuffer } from '../batch-buffer.js';
import { KeyedWrite } from './keyed-write.js';

/** The ways a write reaches a key of a Map or Counter. `T` is what a batch holds. */
export abstract class KeyedBuffer<K, V, T> extends BatchBuffer<T> {
  /** @internal */
  protected readonly table = this.engine.keys as KeyTable<K, V, T>;

  /** @internal Whether a write may change its entry in place or `addFast` one, unprepared. */
  protected isFast(options: WriteOptions | undefined): boolean {
    return options === undefined && this.engine.guard.mayChangeFast() && this.table.hasNoLetters;
  }

  /** @internal */
  protected idOf(key: K): unknown {
    try {
      return keyId(this.name, key);
    } catch (error) {
      throw this.engine.guard.rejected(error);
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
    const { guard, router, items } = this.engine;
    if (!guard.mayAddFast()) return undefined;
    const route = inFlight === undefined ? router.routeFast(key, undefined) : inFlight.route;
    const entry = this.table.add(id, hash, key, value, route, inFlight);
    items.addRecord(entry);
    return entry;
  }

  /** @internal Applies the members in order, each read by `read`, and returns how many were taken. */
  protected write<M>(
    members: readonly M[],
    read: (member: M) => [K, Change<V>],
    options: WriteOptions | undefined,
  ): number {
    return this.engine.admission.write(members.length, () => {
      const partitionKey = readWriteOptions(this.name, options);
      const earlier = members.length > 1 ? new Map<unknown, KeyedWrite<K, V, T>>() : undefined;
      return members.map((member) => this.prepare(...read(member), partitionKey, earlier));
    });
  }

  /** @internal */
  protected writeOne(key: K, change: Change<V>, options: WriteOptions | undefined): boolean {
    return this.write([key], () => [key, change], options) > 0;
  }

  /** @internal */
  protected writeAsync(key: K, change: Change<V>, options?: AsyncWriteOptions): Promise<boolean> {
    return this.engine.awaited.write(options, (routing) => this.prepare(key, change, routing));
  }

  /** @internal */
  protected rewrite(letter: Entry<K, V, T>): PreparedWrite<T> | undefined {
    const { items, packer } = this.engine;
    const { id, key, route } = letter;
    const change = this.table.rules.redrive(letter, letter.isSuperseded);
    return (
      change && new KeyedWrite(this.table, items, packer, { id, key, change, route: () => route })
    );
  }

  private prepare(
    key: K,
    change: Change<V>,
    partitionKey: unknown,
    earlier?: Map<unknown, KeyedWrite<K, V, T>>,
  ): PreparedWrite<T> {
    const { router, items, packer } = this.engine;
    const id = keyId(this.name, key);
    const asked = { id, key, change, route: () => router.routeOf(key, partitionKey) };
    const write = new KeyedWrite(this.table, items, packer, asked, earlier?.get(id));
    if (write.item !== IGNORED) earlier?.set(id, write);
    return write;
  }
}
