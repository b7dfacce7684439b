import { checkOptions } from '../../../flow/options/check-options.js';
import type { Intake } from '../../write/intake.js';
import type { QueueOptions } from '../../options/buffer-options.js';
import {
  type AsyncWriteOptions,
  readWriteOptions,
  type WriteOptions,
} from '../../options/call-options.js';
import { queueChecks } from '../../options/option-checks.js';
import { QueueContents } from './queue-contents.js';
import { ownerOf } from '../../runtime/runtime.js';
import type { Stock } from '../../lanes/stock.js';
import { BatchBuffer } from '../batch-buffer.js';

/** Keeps every item, and delivers each partition's in the order they were written. */
export class QueueBuffer<T = unknown> extends BatchBuffer<T> {
  readonly type = 'queue';
  private readonly intake: Intake<T>;
  private readonly stock: Stock<T>;
  private readonly contents: QueueContents<T>;

  constructor(options: QueueOptions<T>);
  /** @internal */
  constructor(options: QueueOptions<T>, host: symbol);
  constructor(options: QueueOptions<T>, host?: symbol) {
    const given = checkOptions(ownerOf(options), options, queueChecks);
    given.partitioner ??= 'hash';
    super(given, (engine) => new QueueContents(engine), host);
    this.intake = this.engine.intake;
    this.stock = this.engine.stock;
    this.contents = this.engine.contents as QueueContents<T>;
  }

  /**
   * Writes one item; an array is one item. Returns false only if it was dropped.
   * @throws BufferFullError, BufferClosedError, BufferInputError or RateLimitedError
   */
  push(item: T, options?: WriteOptions): boolean {
    if (!this.intake.takesPlainItem()) return this.draftAndWrite([item], options) > 0;
    this.stock.add(this.intake.routeOf(item, options), item);
    return true;
  }

  /** Writes the items in order, and returns how many were taken. A throw has written none. */
  pushAll(items: Iterable<T>, options?: WriteOptions): number {
    const { capacity, overflow } = this.engine.settings;
    // One more than can ever fit is enough to refuse an endless iterable.
    const limit = overflow === 'reject' ? capacity + 1 : Infinity;
    return this.draftAndWrite(this.intake.collect('pushAll', items, limit), options);
  }

  /** Waits for room, writes the item, and resolves at `until`. */
  async pushAsync(item: T, options?: AsyncWriteOptions): Promise<void> {
    await this.engine.awaitedWrites.write(options, (key) => this.contents.draft(item, key));
  }

  private draftAndWrite(items: readonly T[], options: WriteOptions | undefined): number {
    return this.intake.write(items.length, () => {
      const partitionKey = readWriteOptions(this.name, options);
      return items.map((item) => this.contents.draft(item, partitionKey));
    });
  }
}
