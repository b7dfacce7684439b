import { checkOptions } from '../../../flow/options/check-options.js';
import type { WaitingItems } from '../../lanes/waiting-items.js';
import { type ItemRecord, type Packing, QueueRecord } from '../../model/record.js';
import type { QueueOptions } from '../../options/buffer-options.js';
import {
  type AsyncWriteOptions,
  readWriteOptions,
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
    readonly item: T,
    readonly route: number,
    private readonly packing: Packing | undefined,
  ) {
    this.bytes = packing?.bytes ?? 0;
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
    if (packing === undefined && !isAwaited) return void waiting.add(route, item);
    const record = new QueueRecord(route, item);
    waiting.addRecord(record, packing);
    return record;
  }
}

/** Keeps every item, and delivers each partition's in the order they were written. */
export class QueueBuffer<T = unknown> extends BatchBuffer<T> {
  readonly type = 'queue';
  // Fields of their own, so that `push` need not go through the engine.
  private readonly guard: WriteGuard = this.engine.guard;
  private readonly router: Router = this.engine.router;
  private readonly items: WaitingItems<T> = this.engine.items;

  constructor(options: QueueOptions<T>);
  /** @internal */
  constructor(options: QueueOptions<T>, host: symbol | StandIn);
  constructor(options: QueueOptions<T>, host?: symbol | StandIn) {
    super(checkOptions(ownerOf(options), options, queueChecks), { type: 'queue' }, host);
  }

  /**
   * Writes one item; an array is one item. Returns false only if it was dropped.
   * @throws BufferFullError, BufferClosedError, BufferInputError or RateLimitedError
   */
  push(item: T, options?: WriteOptions<T>): boolean {
    if (!this.guard.mayAddFast()) return this.write(item, options);
    this.items.add(this.router.routeFast(item, options), item);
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

  /** Waits for room, writes the item, and resolves at `until`. */
  async pushAsync(item: T, options?: AsyncWriteOptions<T>): Promise<void> {
    await this.engine.awaited.write(options, (key) =>
      this.prepare(item, this.router.routeOf(item, key)),
    );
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

  private prepare(item: T, route: number): PreparedWrite<T> {
    const { packer } = this.engine;
    return new QueueWrite(this.items, item, route, packer.isNeeded ? packer.pack(item) : undefined);
  }
}
