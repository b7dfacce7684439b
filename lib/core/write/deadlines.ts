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

/** How many more writes than still wait may lie in the heap after they have left. */
const MAX_LEFT = 1024;

/** An accepted write that waits. */
export interface TimedWrite<T> {
  readonly deadlineMs: number;
  at: number;
  /** Whether it is among the deadlines, and has not left. */
  isTimed: boolean;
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
  /**
   * A binary heap by `at`. With one `deadlineMs` for all, a new write stays last. One that leaves
   * is only marked, since taking each out would double the cost of a write.
   */
  private heap: TimedWrite<T>[] = [];
  private waiting = 0;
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
    const { heap } = this;
    const at = (write.at = since + write.deadlineMs);
    write.isTimed = true;
    this.waiting++;
    let place = heap.push(write) - 1;
    for (let up; place > 0 && heap[(up = (place - 1) >> 1)]!.at > at; place = up)
      heap[place] = heap[up]!;
    heap[place] = write;
    if (at < this.timerAt) this.arm(at);
  }

  remove(write: TimedWrite<T>): void {
    write.isTimed = false;
    if (--this.waiting === 0) {
      this.heap = [];
      this.arm(Infinity);
    } else if (this.heap.length > 2 * this.waiting + MAX_LEFT) {
      this.heap = this.heap.filter(({ isTimed }) => isTimed).sort((a, b) => a.at - b.at);
    }
  }

  private arm(at: number): void {
    this.timer?.cancel();
    this.timerAt = at;
    this.timer = at < Infinity ? setTimeLimit(this.runtime.clock, at, this.expire) : undefined;
  }

  private readonly expire = (): void => {
    const { items, journal } = this;
    // A timer may fire a moment early.
    const now = Math.max(this.runtime.clock.now(), this.timerAt);
    const overdue = new Map<ItemRecord<T>, TimedWrite<T>>();
    while (this.heap.length > 0 && (this.heap[0]!.at <= now || !this.heap[0]!.isTimed)) {
      const write = this.takeFirst();
      if (!write.isTimed) continue;
      this.remove(write);
      const record = write.detach();
      // An entry of a Map or Counter may hold the writes of others too.
      if (record !== undefined && this.settings.type === 'queue') overdue.set(record, write);
      else this.reject(write, true);
    }
    this.arm(this.heap[0]?.at ?? Infinity);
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

  private takeFirst(): TimedWrite<T> {
    const { heap } = this;
    const first = heap[0]!;
    const last = heap.pop()!;
    let place = 0;
    for (let child = 1; child < heap.length; place = child, child = 2 * place + 1) {
      if (child + 1 < heap.length && heap[child + 1]!.at < heap[child]!.at) child++;
      if (heap[child]!.at >= last.at) break;
      heap[place] = heap[child]!;
    }
    if (heap.length > 0) heap[place] = last;
    return first;
  }
}
