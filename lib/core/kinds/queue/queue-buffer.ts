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
import { ownerOf } from '../../runtime/runtime.js';
import type { PreparedWrite } from '../../write/prepared-write.js';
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
  constructor(options: QueueOptions<T>, host: symbol);
  constructor(options: QueueOptions<T>, host?: symbol) {
    super(checkOptions(ownerOf(options), options, queueChecks), { type: 'queue' }, host);
  }

  /**
   * Writes one item; an array is one item. Returns false only if it was dropped.
   * @throws BufferFullError, BufferClosedError, BufferInputError or RateLimitedError
   */
  push(item: T, options?: WriteOptions): boolean {
    if (!this.guard.mayAddFast()) return this.write([item], options) > 0;
    this.items.add(this.router.routeFast(item, options), item);
    return true;
  }

  /** Writes the items in order, and returns how many were taken. A throw has written none. */
  pushAll(items: Iterable<T>, options?: WriteOptions): number {
    const { capacity, overflow } = this.engine.settings;
    // One more than can ever fit is enough to refuse an endless iterable.
    const limit = overflow === 'reject' ? capacity + 1 : Infinity;
    return this.write(this.engine.admission.collect('pushAll', items, limit), options);
  }

  /** Waits for room, writes the item, and resolves at `until`. */
  async pushAsync(item: T, options?: AsyncWriteOptions): Promise<void> {
    await this.engine.awaited.write(options, (key) =>
      this.prepare(item, this.router.routeOf(item, key)),
    );
  }

  /** @internal */
  protected rewrite(letter: ItemRecord<T>): PreparedWrite<T> {
    return this.prepare(letter.toItem(), letter.route);
  }

  private write(items: readonly T[], options: WriteOptions | undefined): number {
    return this.engine.admission.write(items.length, () => {
      const partitionKey = readWriteOptions(this.name, options);
      return items.map((item) => this.prepare(item, this.router.routeOf(item, partitionKey)));
    });
  }

  private prepare(item: T, route: number): PreparedWrite<T> {
    const { packer } = this.engine;
    return new QueueWrite(this.items, item, route, packer.isNeeded ? packer.pack(item) : undefined);
  }
}
