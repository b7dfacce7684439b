import type { WaitingItems } from '../lanes/waiting-items.js';
import type { BufferEvents } from '../model/buffer-events.js';
import { type Group, groupOf, placeOf, type Route } from '../model/route.js';
import type { Settings } from '../options/settings.js';
import { plural } from '../runtime/buffer-log.js';
import type { Runtime } from '../runtime/runtime.js';
import { IGNORED, type PreparedWrite } from './prepare.js';
import type { Room } from './room.js';

/** The two overflow modes that drop. */
export class Overflow<T> {
  /** The drops of the write in progress. */
  private count = 0;
  /** Whether the buffer has changed since that write was prepared. */
  private isStale = false;
  private heard: Drop[] | undefined = undefined;

  constructor(
    private readonly settings: Settings,
    private readonly room: Room<T>,
    private readonly items: WaitingItems<T>,
    private readonly drops: Drops,
  ) {}

  /** Under `'dropOldest'`, makes room for the earlier writes that wait with the same keys. */
  letEarlierIn(writes: readonly PreparedWrite<T>[]): void {
    if (this.settings.overflow !== 'dropOldest') return;
    for (const write of writes) {
      if (!this.room.limits.turn.overtakes(write)) continue;
      this.room.writers.admitKey(write.identity?.id, (earlier) => this.dropOldestFor(earlier));
      this.isStale = true;
    }
  }

  /** Commits each write that fits or can be made to, and returns those. */
  commitWhatFits(writes: readonly PreparedWrite<T>[]): PreparedWrite<T>[] {
    const taken: PreparedWrite<T>[] = [];
    for (const write of writes) {
      const fitting = this.makeRoom(write);
      if (fitting === undefined) continue;
      fitting.commit(false);
      taken.push(fitting);
    }
    // Listeners are told only once the write is whole, since they may write in turn.
    const { count, heard } = this;
    this.count = 0;
    this.isStale = false;
    this.heard = undefined;
    if (count > 0) this.drops.add(count);
    heard?.forEach((drop) => this.drops.emit(drop));
    return taken;
  }

  /** The write as it fits, or undefined once it has been dropped. */
  private makeRoom(first: PreparedWrite<T>): PreparedWrite<T> | undefined {
    const { room } = this;
    const write = this.isStale ? this.again(first) : first;
    if (write === undefined) return first.item === IGNORED ? first : this.dropNew(first);
    if (this.settings.overflow === 'dropNewest')
      return room.takes(write) ? write : this.dropNew(write);
    if (room.limits.turn.overtakes(write)) return this.dropNew(write);
    return this.dropOldestFor(write, (last) => this.dropNew(last));
  }

  private dropOldestFor(
    write: PreparedWrite<T>,
    orElse?: (write: PreparedWrite<T>) => undefined,
  ): PreparedWrite<T> | undefined {
    const { groups, capacity } = this.room.limits;
    if (this.room.isShutFor(write)) return orElse?.(write);
    // A group at its limit gives up one of its own items for a new one, and so does not grow.
    if (groups?.refuses([write])) {
      const next = this.dropOneFor(write, groupOf(write.route));
      if (next === undefined) return orElse?.(write);
      write = next;
    }
    while (capacity.refuses([write])) {
      const items = capacity.excessItems(write.items);
      const bytes = capacity.excessBytes(this.mostBytes(write));
      // Old items are not given up for a write that would still not fit.
      if ((items > 1 || bytes > 0) && !this.items.canDrop(items, bytes)) return orElse?.(write);
      const next = this.dropOneFor(write);
      if (next === undefined) return orElse?.(write);
      write = next;
    }
    return write;
  }

  /** A write that grows an entry needs more than the growth once that entry has been dropped too. */
  private mostBytes(write: PreparedWrite<T>): number {
    if (write.items > 0) return write.bytes;
    try {
      const alone = this.room.guard.prepare(() => write.bytesAlone?.() ?? 0);
      return Math.max(write.bytes, alone);
    } catch {
      return write.bytes;
    }
  }

  /** Drops the oldest item, of one group or else of all, and returns the write as it then stands. */
  private dropOneFor(write: PreparedWrite<T>, group?: Group): PreparedWrite<T> | undefined {
    const dropped = this.items.dropOldest(group);
    if (dropped === undefined) return undefined;
    this.note(dropped.route, 'dropOldest', () => dropped.list.items()[0]);
    return this.again(write);
  }

  private dropNew({ route, item }: PreparedWrite<T>): undefined {
    this.items.ledger.written++;
    this.items.ledger.dropped++;
    this.note(route, 'dropNewest', () => item);
    return undefined;
  }

  /** A drop may have taken the entry that a write builds on. It is too late to throw. */
  private again(write: PreparedWrite<T>): PreparedWrite<T> | undefined {
    if (write.identity === undefined) return write;
    try {
      return this.room.guard.prepare(() => write.again());
    } catch {
      return undefined;
    }
  }

  private note(route: Route, reason: Drop['reason'], item: () => unknown): void {
    this.count++;
    this.isStale = true;
    if (!this.drops.event.isHeard) return;
    (this.heard ??= []).push({ ...placeOf(route, this.settings.partitions), reason, item: item() });
  }
}

type Drop = Omit<BufferEvents['drop'], 'buffer'>;

/** Makes drops known. The log is told once a turn, so that a drop costs its writer no clock read. */
export class Drops {
  readonly event = this.runtime.events.topics.drop;
  private untold = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly noun: 'item' | 'event',
    private readonly cause: string,
  ) {}

  add(count: number): void {
    if (this.untold === 0) this.runtime.clock.defer(this.warn);
    this.untold += count;
  }

  emit(drop: Drop): void {
    if (this.event.isHeard) this.event.emit({ buffer: this.runtime.name, ...drop });
  }

  readonly warn = (): void => {
    const { untold, noun, cause } = this;
    if (untold === 0) return;
    this.untold = 0;
    this.runtime.log.warn('drop', (n) => `dropped ${plural(n, noun)}: ${cause}.`, untold);
  };
}
