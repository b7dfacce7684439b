import { checkOptions } from '../../../flow/options/check-options.js';
import type { WaitingItems } from '../../lanes/waiting-items.js';
import type { ItemRecord, Packing } from '../../model/record.js';
import type { Route } from '../../model/route.js';
import type { QueueOptions } from '../../options/buffer-options.js';
import {
  type AnyAsyncWriteOptions,
  type AsyncWriteOptions,
  readWriteOptions,
  type ResultWriteOptions,
  type WriteOptions,
} from '../../options/call-options.js';
import { queueChecks } from '../../options/option-checks.js';
import type { StandIn } from '../../options/settings.js';
import { ownerOf } from '../../runtime/runtime.js';
import type { Writes } from '../../write/index.js';
import type { PreparedWrite } from '../../write/prepare.js';
import type { WriteGuard } from '../../write/room.js';
import type { Router } from '../../write/router.js';
import { BatchBuffer } from '../batch-buffer.js';
import { type Follower, pushFrom, type PushFromOptions, type PushFromResult } from './push-from.js';

const PATIENT = { timeoutMs: Infinity, deadlineMs: Infinity };

/**
 * Keeps every item, and delivers each partition's in the order they were written. `R` is what the
 * processor returns for each item, for `until: 'result'`.
 */
export class QueueBuffer<T = unknown, R = unknown> extends BatchBuffer<T> {
  readonly type = 'queue';
  // Fields of their own, so that `push` need not go through the engine.
  private readonly guard: WriteGuard = this.engine.guard;
  private readonly router: Router<T> = this.engine.router;
  private readonly items: WaitingItems<T> = this.engine.items;
  private readonly writes: QueueWrites<T>;

  constructor(options: QueueOptions<T, R>);
  /** @internal */
  constructor(options: QueueOptions<T, R>, host: symbol | StandIn);
  constructor(options: QueueOptions<T, R>, host?: symbol | StandIn) {
    super(checkOptions(ownerOf(options), options, queueChecks), { type: 'queue' }, host);
    this.writes = new QueueWrites(this.name, this.engine, this.items);
  }

  /**
   * Writes one item; an array is one item. Returns false only if it was dropped.
   * @throws BufferFullError, BufferClosedError, BufferInputError or RateLimitedError
   */
  push(item: T, options?: WriteOptions<T>): boolean {
    let route: Route | undefined;
    if (this.guard.mayAddFast()) {
      route = this.router.isSkipped(options) ? 0 : this.router.routeFast(item, options);
    }
    if (route === undefined) return this.writes.push(item, options);
    this.items.add(route, item);
    return true;
  }

  /** Writes the items in order, and returns how many were taken. A throw has written none. */
  pushAll(items: Iterable<T>, options?: WriteOptions<T>): number {
    let index = 0;
    return this.engine.intake.writeAll('pushAll', items, () => {
      const partitionKey = readWriteOptions(this.name, options);
      const need = { items: 0, bytes: 0 };
      const writes: PreparedWrite<T>[] = [];
      const add = (item: T): void => {
        const write = this.writes.prepareNew(item, partitionKey, index++);
        need.items = writes.push(write);
        need.bytes += write.bytes;
      };
      return { add, need, writes: () => writes };
    });
  }

  /** Waits for room, writes the item, and resolves with its place in what the processor returns. */
  pushAsync(item: T, options: ResultWriteOptions<T>): Promise<R>;
  /** Waits for room, writes the item, and resolves at `until`. */
  pushAsync(item: T, options?: AsyncWriteOptions<T>): Promise<void>;
  pushAsync(item: T, options?: AsyncWriteOptions<T> | ResultWriteOptions<T>): Promise<unknown> {
    return this.writes.pushAsync(item, options);
  }

  /**
   * Writes all that an iterable, an async iterable or a stream yields, reading no faster than there
   * is room. It waits for as long as that takes, and resolves once every item is settled. Without
   * `onDone`, it rejects unless the whole source was stored.
   */
  pushFrom<M>(
    source: Iterable<M> | AsyncIterable<M>,
    options: PushFromOptions<M, T> & Required<Pick<PushFromOptions<M, T>, 'map'>>,
  ): Promise<PushFromResult>;
  /** With no `map`, the messages are the items. */
  pushFrom<M extends T>(
    source: Iterable<M> | AsyncIterable<M>,
    options?: PushFromOptions<M, T>,
  ): Promise<PushFromResult>;
  pushFrom<M>(
    source: Iterable<M> | AsyncIterable<M>,
    options?: PushFromOptions<M, T>,
  ): Promise<PushFromResult> {
    const { engine, writes } = this;
    return pushFrom(engine, (item, by) => writes.pushFollowed(item, by), source, options);
  }

  /** @internal */
  protected rewrite(letter: ItemRecord<T>): PreparedWrite<T> {
    return this.writes.prepare(letter.toItem(), letter.route);
  }
}

/**
 * A Queue's single writes, other than the plain `push`. Each has a fast path for as long as the
 * guard says that no limit is near, since asking every limit costs twice the write itself.
 */
class QueueWrites<T> {
  private readonly guard = this.writes.guard;
  private readonly router = this.writes.router;
  private readonly packer = this.writes.packer;
  private readonly drops = this.writes.intake.drops;
  private readonly outcomes = this.writes.awaited.outcomes;

  constructor(
    private readonly buffer: string,
    private readonly writes: Writes<T>,
    private readonly items: WaitingItems<T>,
  ) {}

  push(item: T, options: WriteOptions<T> | undefined): boolean {
    const { guard } = this;
    const isMeasured = guard.mayMeasureFast();
    const isFast = isMeasured || (guard.mayReplaceFast() && !this.drops.event.isHeard);
    const route = isFast ? this.route(item, options) : undefined;
    if (route === undefined) return this.admit(item, options);
    return isMeasured ? this.pushMeasured(item, route) : this.pushOverOldest(item, route);
  }

  pushAsync(item: T, options: AnyAsyncWriteOptions | undefined): Promise<unknown> {
    const { outcomes } = this;
    const usual = this.guard.mayAwaitFast() ? outcomes.usual(options) : undefined;
    try {
      const route = usual && this.route(item, undefined);
      if (route === undefined) return this.admitAsync(item, options);
      const record = this.items.addItem(
        this.router.finalRoute(route),
        item,
        undefined,
        outcomes.needsRecord(usual!),
      );
      return outcomes.follow(record, usual!, undefined);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** Waits for room with no limit. Returns no promise if it did not have to. */
  pushFollowed(item: T, follower: Follower<T>): Promise<unknown> | undefined {
    try {
      const route = this.guard.mayAwaitFast() ? this.route(item, undefined) : undefined;
      if (route === undefined) return this.admitFollowed(item, follower);
      follower.follow(this.items.addItem(this.router.finalRoute(route), item, undefined, true)!);
      return undefined;
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** It is validated first, since a bad item may make the key function throw. */
  prepareNew(item: T, partitionKey: unknown, index?: number): QueueWrite<T> {
    this.packer.validate(item, index);
    return this.prepare(item, this.router.routeOf(item, partitionKey));
  }

  prepare(item: T, route: Route, packing = this.pack(item)): QueueWrite<T> {
    return new QueueWrite(this.items, this.router, item, route, packing);
  }

  private pushMeasured(item: T, route: Route): boolean {
    const bytes = this.measure(item);
    if (!this.guard.mayAddBytesFast(bytes)) {
      return this.admitRouted(item, route, { bytes, payload: undefined });
    }
    this.items.addMeasured(this.router.finalRoute(route), item, bytes);
    return true;
  }

  private pushOverOldest(item: T, route: Route): boolean {
    if (!this.items.dropForNext()) return this.admitRouted(item, route);
    this.items.add(this.router.finalRoute(route), item);
    this.drops.add(1);
    return true;
  }

  // A closure would cost the fast paths an allocation, so the next two do without `guard.prepare`,
  // and the four after them stand apart.

  private route(item: T, options: WriteOptions<T> | undefined): Route | undefined {
    if (this.router.isSkipped(options)) return 0;
    this.guard.setPreparing(true);
    try {
      return this.router.routeOrReject(item, options);
    } finally {
      this.guard.setPreparing(false);
    }
  }

  private measure(item: T): number {
    this.guard.setPreparing(true);
    try {
      return this.packer.measure(item);
    } catch (error) {
      throw this.guard.rejected(error);
    } finally {
      this.guard.setPreparing(false);
    }
  }

  private admit(item: T, options: WriteOptions<T> | undefined): boolean {
    return this.writes.intake.writeOne(() =>
      this.prepareNew(item, readWriteOptions(this.buffer, options)),
    );
  }

  private admitRouted(item: T, route: Route, packing?: Packing): boolean {
    return this.writes.intake.writeOne(() => this.prepare(item, route, packing));
  }

  private admitAsync(item: T, options: AnyAsyncWriteOptions | undefined): Promise<unknown> {
    return this.writes.awaited.write(options, (key) => this.prepareNew(item, key));
  }

  private admitFollowed(item: T, follower: Follower<T>): Promise<unknown> {
    return this.writes.awaited.write(PATIENT, () => {
      const write = this.prepareNew(item, undefined);
      write.follower = follower;
      return write;
    });
  }

  private pack(item: T): Packing | undefined {
    return this.packer.isNeeded ? this.packer.pack(item) : undefined;
  }
}

/** A write of one item to a Queue. */
class QueueWrite<T> implements PreparedWrite<T> {
  readonly items = 1;
  readonly bytes: number;
  follower: Follower<T> | undefined = undefined;

  constructor(
    private readonly waiting: WaitingItems<T>,
    private readonly router: Router<T>,
    readonly item: T,
    private asked: Route,
    private readonly packing: Packing | undefined,
  ) {
    this.bytes = packing?.bytes ?? 0;
  }

  get route(): Route {
    return this.router.finalRoute(this.asked);
  }

  get payload(): Uint8Array | undefined {
    return this.packing?.payload;
  }

  get subject(): T {
    return this.item;
  }

  again(): PreparedWrite<T> {
    return this;
  }

  commit(isAwaited: boolean): ItemRecord<T> | undefined {
    const { waiting, route, item, packing, follower } = this;
    this.asked = route;
    const record = waiting.addItem(route, item, packing, isAwaited || follower !== undefined);
    follower?.follow(record!);
    return record;
  }
}
