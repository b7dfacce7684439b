import type { Timer } from '../../flow/clock/clock.js';
import type { WaitingItems } from '../lanes/waiting-items.js';
import { BufferTimeoutError } from '../model/errors/errors.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { ItemRecord } from '../model/record.js';
import type { Settings } from '../options/settings.js';
import { setTimeLimit, succeedsWithin } from '../runtime/deadline.js';
import type { Runtime } from '../runtime/runtime.js';

/** How long after a deadline a journal may take to sync that an item was taken back. */
const SYNC_GRACE_MS = 1000;

/** An accepted write that waits, and its place among the deadlines. */
export interface TimedWrite<T> {
  readonly deadlineMs: number;
  at: number;
  /** Its index in the heap, or -1. */
  place: number;
  readonly waitingFor: string;
  /** Stops listening to its item, and returns the record if that has no outcome yet. */
  detach(): ItemRecord<T> | undefined;
  timeOut(error: Error): void;
}

/**
 * The `deadlineMs` of accepted writes. They share one timer, which is set for the earliest, and
 * is not set again when that one leaves: it then fires for nothing, once in each deadline.
 */
export class Deadlines<T> {
  /** A binary heap by `at`. With one `deadlineMs` for all, a new write stays last. */
  private readonly heap: TimedWrite<T>[] = [];
  private timer: Timer | undefined = undefined;
  private timerAt = Infinity;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly items: WaitingItems<T>,
    private readonly journal: JournalSession | undefined,
  ) {}

  /** `since` is when the write began, if it has waited for room. */
  add(write: TimedWrite<T>, since = this.runtime.clock.now()): void {
    write.at = since + write.deadlineMs;
    this.settleAt(this.heap.length, write);
    if (write.at < this.timerAt) this.arm(write.at);
  }

  remove(write: TimedWrite<T>): void {
    const { heap } = this;
    const last = heap.pop()!;
    if (last !== write) this.settleAt(write.place, last);
    write.place = -1;
    if (heap.length === 0) this.arm(Infinity);
  }

  private arm(at: number): void {
    this.timer?.cancel();
    this.timerAt = at;
    this.timer = at < Infinity ? setTimeLimit(this.runtime.clock, at, this.expire) : undefined;
  }

  private readonly expire = (): void => {
    const { heap, items, journal } = this;
    // A timer may fire a moment early.
    const now = Math.max(this.runtime.clock.now(), this.timerAt);
    const overdue = new Map<ItemRecord<T>, TimedWrite<T>>();
    for (let write = heap[0]; write !== undefined && write.at <= now; write = heap[0]) {
      this.remove(write);
      const record = write.detach();
      // An entry of a Map or Counter may hold the writes of others too.
      if (record !== undefined && this.settings.type === 'queue') overdue.set(record, write);
      else this.reject(write, true);
    }
    this.arm(heap[0]?.at ?? Infinity);
    const gone = new Set(items.takeBack([...overdue.keys()]));
    const takenBack: TimedWrite<T>[] = [];
    for (const [record, write] of overdue) {
      if (gone.has(record)) takenBack.push(write);
      else this.reject(write, true);
    }
    const tell = (isCertain: boolean): void => {
      for (const write of takenBack) this.reject(write, !isCertain);
    };
    if (journal === undefined || takenBack.length === 0) return tell(true);
    // Until the removal is on disk, a crash would bring the items back.
    void succeedsWithin(this.runtime.clock, SYNC_GRACE_MS, journal.sync()).then(tell);
  };

  private reject(write: TimedWrite<T>, maybeDelivered: boolean): void {
    const { waitingFor, deadlineMs } = write;
    const detail = maybeDelivered ? 'The item may still be delivered.' : 'The item was taken back.';
    const more = { maybeDelivered, detail };
    write.timeOut(new BufferTimeoutError(this.runtime.name, waitingFor, deadlineMs, more));
  }

  /** Puts a write into the hole at `place`, or as far up or down from there as it belongs. */
  private settleAt(place: number, write: TimedWrite<T>): void {
    const { heap } = this;
    for (;;) {
      const left = heap[2 * place + 1];
      const right = heap[2 * place + 2];
      const child = right !== undefined && right.at < left!.at ? right : left;
      const parent = place > 0 ? heap[(place - 1) >> 1]! : undefined;
      let other = parent !== undefined && parent.at > write.at ? parent : undefined;
      if (other === undefined && child !== undefined && child.at < write.at) other = child;
      if (other === undefined) break;
      const hole = other.place;
      heap[(other.place = place)] = other;
      place = hole;
    }
    heap[(write.place = place)] = write;
  }
}
