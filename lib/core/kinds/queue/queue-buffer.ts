import { checkOptions } from '../../../flow/options/check-options.js';
import type { WaitingItems } from '../../lanes/waiting-items.js';
import { type ItemRecord, type Packing, QueueRecord } from '../../model/record.js';
import type { Route } from '../../model/route.js';
import type { QueueOptions } from '../../options/buffer-options.js';
import {
  type AsyncWriteOptions,
  readWriteOptions,
  type ResultWriteOptions,
  type WriteOptions,
} from '../../options/call-options.js';
import { queueChecks } from '../../options/option-checks.js';
import type { StandIn } from '../../options/settings.js';
import { ownerOf } from '../../runtime/runtime.js';
import { ONE, type PreparedWrite } from '../../write/prepared-write.js';
import type { Router } from '../../write/router.js';
import type { WriteGuard } from '../../write/write-guard.js';
import { BatchBuffer } from '../batch-buffer.js';

/** A write of one item to a Queue. */
class QueueWrite<T> implements PreparedWrite<T> {
  readonly items = 1;
  readonly bytes: number;

  constructor(
    private readonly waiting: Pick<WaitingItems<T>, 'add' | 'addRecord'>,
    private readonly router: Pick<Router, 'settle'>,
    readonly item: T,
    private asked: Route,
    private readonly packing: Packing | undefined,
  ) {
    this.bytes = packing?.bytes ?? 0;
  }

  get route(): Route {
    return this.router.settle(this.asked);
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
    const { waiting, route, item, packing } = this;
    this.asked = route;
    if (packing === undefined && !isAwaited) return void waiting.add(route, item);
    const record = new QueueRecord(route, item);
    waiting.addRecord(record, packing);
    return record;
  }
}

/**
 * Keeps every item, and delivers each partition's in the order they were written. `R` is what the
 * processor returns for each item, for `until: 'result'`.
 */
export class QueueBuffer<T = unknown, R = unknown> extends BatchBuffer<T> {
  readonly type = 'queue';
  // Fields of their own, so that `push` need not go through the engine.
  private readonly guard: WriteGuard = this.engine.guard;
  private readonly router: Router = this.engine.router;
  private readonly items: WaitingItems<T> = this.engine.items;

  constructor(options: QueueOptions<T, R>);
  /** @internal */
  constructor(options: QueueOptions<T, R>, host: symbol | StandIn);
  constructor(options: QueueOptions<T, R>, host?: symbol | StandIn) {
    super(checkOptions(ownerOf(options), options, queueChecks), { type: 'queue' }, host);
  }

  /**
   * Writes one item; an array is one item. Returns false only if it was dropped.
   * @throws BufferFullError, BufferClosedError, BufferInputError or RateLimitedError
   */
  push(item: T, options?: WriteOptions<T>): boolean {
    const route = this.guard.mayAddFast() ? this.router.routeFast(item, options) : undefined;
    if (route === undefined) return this.write(item, options);
    this.items.add(route, item);
    return true;
  }

  /** Writes the items in order, and returns how many were taken. A throw has written none. */
  pushAll(items: Iterable<T>, options?: WriteOptions<T>): number {
    return this.engine.bulk.write('pushAll', items, () => {
      const partitionKey = readWriteOptions(this.name, options);
      const need = { items: 0, bytes: 0 };
      const writes: PreparedWrite<T>[] = [];
      const add = (item: T): void => {
        const write = this.prepare(item, this.router.routeOf(item, partitionKey));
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
  async pushAsync(
    item: T,
    options?: AsyncWriteOptions<T> | ResultWriteOptions<T>,
  ): Promise<unknown> {
    const wantsResult = options?.until === 'result';
    const result = await this.engine.awaited.write(options, (key) =>
      this.prepare(item, this.router.routeOf(item, key)),
    );
    return wantsResult ? result : undefined;
  }

  /** @internal */
  protected rewrite(letter: ItemRecord<T>): PreparedWrite<T> {
    return this.prepare(letter.toItem(), letter.route);
  }

  private write(item: T, options: WriteOptions<T> | undefined): boolean {
    const prepare = (): PreparedWrite<T>[] => [
      this.prepare(item, this.router.routeOf(item, readWriteOptions(this.name, options))),
    ];
    return this.engine.admission.write(ONE, prepare) > 0;
  }

  private prepare(item: T, route: Route): PreparedWrite<T> {
    const { packer } = this.engine;
    return new QueueWrite(
      this.items,
      this.router,
      item,
      route,
      packer.isNeeded ? packer.pack(item) : undefined,
    );
  }
}
