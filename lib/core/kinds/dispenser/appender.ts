import { BufferFullError } from '../../model/errors/errors.js';
import type { Ledger } from '../../model/ledger.js';
import type { Topic } from '../../runtime/event-hub.js';
import { Drops } from '../../write/drops.js';
import type { Runtime } from '../../runtime/runtime.js';
import { type Backlog, eventsOf } from './backlog.js';
import type { Dispatcher } from './dispatcher.js';
import type { DispenserSettings } from './dispenser-options.js';

/** Lets events into the backlog, by `capacity` and `overflow`. */
export class Appender<T> {
  readonly drops: Drops;
  private readonly writes: Topic<'write'>;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: DispenserSettings<T>,
    private readonly ledger: Ledger,
    private readonly backlog: Backlog<T>,
    private readonly dispatcher: Pick<Dispatcher<T>, 'held' | 'wake'>,
  ) {
    const cause = `capacity (${settings.capacity}) is reached and overflow is '${settings.overflow}'`;
    this.drops = new Drops(runtime, 'event', cause);
    this.writes = runtime.events.topics.write;
  }

  get room(): number {
    return this.settings.capacity - this.dispatcher.held;
  }

  /** Returns how many events were dropped. */
  admit(events: readonly T[]): number {
    const count = events.length;
    if (count > this.room) return this.overflow(events, count - this.room);
    this.backlog.add(events, count);
    this.ledger.written += count;
    this.dispatcher.wake();
    if (this.writes.isHeard) this.announce(events.slice());
    return 0;
  }

  private overflow(events: readonly T[], excess: number): number {
    const { overflow: reason, capacity } = this.settings;
    if (reason === 'reject') {
      this.ledger.rejected += events.length;
      const detail = `capacity (${capacity}) leaves room for ${this.room}, not ${events.length}`;
      throw new BufferFullError(this.runtime.name, 'capacity', detail);
    }
    const taken = reason === 'dropOldest' ? events.length : events.length - excess;
    this.backlog.add(events, taken);
    const lost =
      reason === 'dropOldest' ? eventsOf(this.backlog.take(excess)) : events.slice(taken);
    this.ledger.written += events.length;
    this.ledger.dropped += excess;
    this.drops.add(excess);
    this.dispatcher.wake();
    if (this.writes.isHeard) this.announce(events.slice(0, taken));
    for (const item of lost) this.drops.emit({ item, reason });
    return excess;
  }

  private announce(events: readonly T[]): void {
    for (const item of events) this.writes.emit({ buffer: this.runtime.name, item });
  }
}
