import type { Engine } from '../engine/engine.js';
import type { BufferEvents } from '../model/buffer-events.js';
import { DropWarning } from '../runtime/drop-warning.js';
import { type Draft, IGNORED } from './draft.js';

/** The two overflow modes that drop. */
export class Overflow<T> {
  private unannounced = 0;
  private events: BufferEvents['drop'][] = [];
  readonly warning: DropWarning;

  constructor(private readonly engine: Engine<T>) {
    const cause = `it is full and overflow is '${engine.settings.overflow}'`;
    this.warning = new DropWarning(engine.runtime, 'item', cause);
  }

  /** Commits each draft that fits or can be made to, and returns those. */
  commitWhatFits(drafts: readonly Draft<T>[]): Draft<T>[] {
    const taken: Draft<T>[] = [];
    for (const draft of drafts) {
      const fitting = this.makeRoom(draft);
      if (fitting === undefined) continue;
      fitting.commit(false);
      taken.push(fitting);
    }
    return taken;
  }

  /** Listeners are told only once the write is whole, since they may write in turn. */
  announceDrops(): void {
    const { unannounced, events } = this;
    if (unannounced === 0) return;
    this.unannounced = 0;
    this.events = [];
    this.warning.add(unannounced);
    for (const event of events) this.engine.runtime.events.topics.drop.emit(event);
  }

  /** The write as it fits, or undefined once it has been dropped. */
  private makeRoom(first: Draft<T>): Draft<T> | undefined {
    const { settings, line, room, stock } = this.engine;
    let draft = this.unannounced > 0 ? this.again(first) : first;
    if (draft === undefined) return first.item === IGNORED ? first : this.dropNew(first);
    if (settings.overflow === 'dropNewest') {
      return line.leavesRoomFor(draft.items, draft.bytes) ? draft : this.dropNew(draft);
    }
    while (!room.fits(draft.items, draft.bytes)) {
      const items = room.excessItems(draft.items);
      const bytes = room.excessBytes(draft.bytes);
      // Old items are not given up for a write that would still not fit.
      if ((items > 1 || bytes > 0) && !stock.canDrop(items, bytes)) return this.dropNew(draft);
      const dropped = stock.dropOldest();
      if (dropped === undefined) return this.dropNew(draft);
      this.note(dropped.partition, 'dropOldest', () => dropped.lot.items()[0]);
      const next = this.again(draft);
      if (next === undefined) return this.dropNew(draft);
      draft = next;
    }
    return draft;
  }

  private dropNew({ route, item }: Draft<T>): undefined {
    const { ledger, settings } = this.engine;
    ledger.written++;
    ledger.dropped++;
    this.note(route % settings.partitions, 'dropNewest', () => item);
    return undefined;
  }

  /** A drop may have taken the entry that a draft builds on. It is too late to throw. */
  private again(draft: Draft<T>): Draft<T> | undefined {
    if (draft.identity === undefined) return draft;
    try {
      return this.engine.intake.draft(() => draft.again());
    } catch {
      return undefined;
    }
  }

  private note(partition: number, reason: 'dropOldest' | 'dropNewest', item: () => unknown): void {
    const { name: buffer, events } = this.engine.runtime;
    this.unannounced++;
    if (events.topics.drop.isHeard) this.events.push({ buffer, partition, reason, item: item() });
  }
}
