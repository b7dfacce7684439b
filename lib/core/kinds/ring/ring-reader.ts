import { BufferClosedError } from '../../model/errors/errors.js';
import { watchPatience } from '../../runtime/patience.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Readers } from './readers.js';
import type { RingBatch, RingEntry, Slots } from './slots.js';

/**
 * Keeps a position in a Ring. `for await` waits for each next event, ends once a stopped Ring is
 * read to its end, and closes the reader when it is left.
 */
export interface RingReader<T> extends AsyncIterable<RingEntry<T>> {
  /** The position to read next. */
  readonly position: number;
  readonly closed: boolean;
  /** The next event, or undefined if there is none yet. */
  read(): RingEntry<T> | undefined;
  /** Up to `count` next events; by default, all. */
  readBatch(count?: number): RingBatch<T>;
  /** Ends its loop and its hold on unread events. Reading afterwards throws. */
  close(): void;
}

// A loop that never has to wait would otherwise keep the event loop from turning.
const READS_PER_TURN = 1024;

const DONE = Object.freeze({ done: true, value: undefined });

export class Cursor<T> implements RingReader<T> {
  closed = false;
  private readsThisTurn = 0;
  private pause: Promise<void> | undefined;
  private endPause: (() => void) | undefined;
  private readonly unwatch: (() => void) | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly slots: Slots<T>,
    private readonly readers: Readers<T>,
    public position: number,
    signal: AbortSignal | undefined,
  ) {
    if (signal?.aborted) {
      this.closed = true;
      return;
    }
    this.unwatch = watchPatience(runtime, 'an event', { signal }, this.close);
    readers.add(this);
  }

  read(): RingEntry<T> | undefined {
    this.assertOpen();
    const entry = this.slots.read(this.position);
    if (entry !== undefined) this.moveTo(entry.position, 1);
    return entry;
  }

  readBatch(count = Infinity): RingBatch<T> {
    this.assertOpen();
    const batch = this.slots.readBatch(this.position, count);
    this.moveTo(batch.position, batch.events.length);
    return batch;
  }

  readonly close = (): void => {
    if (this.closed) return;
    this.closed = true;
    this.unwatch?.();
    this.readers.cancelSleep(this.wake);
    this.readers.remove(this);
    this.wake();
  };

  // No generator, since one cannot be ended while it waits.
  [Symbol.asyncIterator](): AsyncIterator<RingEntry<T>, undefined> {
    return {
      next: () => this.next(),
      return: () => {
        this.close();
        return Promise.resolve(DONE);
      },
    };
  }

  private async next(): Promise<IteratorResult<RingEntry<T>, undefined>> {
    while (!this.closed) {
      if (this.pause !== undefined) {
        await this.pause;
      } else if (this.readsThisTurn++ === READS_PER_TURN) {
        this.beginPause();
        this.runtime.clock.defer(this.wake);
      } else {
        const value = this.read();
        if (value !== undefined) return { done: false, value };
        if (this.readers.ended) break;
        this.beginPause();
        this.readers.sleep(this.wake);
      }
    }
    this.close();
    return DONE;
  }

  private beginPause(): void {
    this.readsThisTurn = 0;
    this.pause = new Promise((resolve) => (this.endPause = resolve));
  }

  private readonly wake = (): void => {
    this.pause = undefined;
    this.endPause?.();
  };

  private moveTo(position: number, read: number): void {
    this.position = position;
    this.readers.noteRead(position - read, position);
  }

  private assertOpen(): void {
    if (this.closed) throw new BufferClosedError(this.runtime.name, 'this reader has been closed');
  }
}
