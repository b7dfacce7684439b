import { BufferClosedError, BufferFullError } from '../../model/errors/errors.js';
import type { Patience } from '../../options/call-options.js';
import { watchPatience } from '../../runtime/patience.js';
import type { Runtime } from '../../runtime/runtime.js';

interface Writer<T> {
  readonly event: T;
  /** Leaves the line: refused with the error, or accepted if there is none. */
  settle(error?: Error): void;
}

/** The `writeAsync` calls that wait for room, first come first served. */
export class BlockedWriters<T> {
  rejected = 0;
  private readonly line = new Set<Writer<T>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly maxWaiters: number,
  ) {}

  get size(): number {
    return this.line.size;
  }

  wait(event: T, patience: Patience): Promise<void> {
    const { name } = this.runtime;
    if (this.line.size >= this.maxWaiters) {
      this.rejected += 1;
      const detail = `maxWaiters (${this.maxWaiters}) writes already wait for room`;
      return Promise.reject(new BufferFullError(name, 'maxWaiters', detail));
    }
    return new Promise((resolve, reject) => {
      const settle = (error?: Error): void => {
        this.line.delete(writer);
        unwatch();
        if (error === undefined) return resolve();
        this.rejected += 1;
        reject(error);
      };
      const writer = { event, settle };
      const unwatch = watchPatience(this.runtime, 'room', patience, settle);
      this.line.add(writer);
    });
  }

  /** Accepts up to `room` writes, and returns their events for the caller to store at once. */
  admit(room: number): T[] {
    const events: T[] = [];
    for (const writer of this.line) {
      if (events.length === room) break;
      events.push(writer.event);
      writer.settle();
    }
    return events;
  }

  refuseAll(): void {
    for (const writer of this.line) {
      writer.settle(new BufferClosedError(this.runtime.name, 'it stopped before there was room'));
    }
  }
}
