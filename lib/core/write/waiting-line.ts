import type { Engine } from '../engine/engine.js';
import { BufferFullError } from '../model/errors/errors.js';
import { plural } from '../runtime/buffer-log.js';
import type { Patience } from '../options/call-options.js';
import { throwIfAborted, watchPatience } from '../runtime/patience.js';
import type { Draft } from './draft.js';

interface Place<T> {
  readonly draft: Draft<T>;
  readonly signal: AbortSignal | undefined;
  readonly land: (draft: Draft<T>) => void;
  readonly reject: (error: unknown) => void;
  readonly endWatch: () => void;
}

/** Awaitable writes that wait for room, first come first served. */
export class WaitingLine<T> {
  private readonly places = new Set<Place<T>>();
  /** How many places each Map or Counter key has. */
  private readonly keys = new Map<unknown, number>();
  private isAdvancing = false;

  constructor(private readonly engine: Engine<T>) {}

  get size(): number {
    return this.places.size;
  }

  /** Whether this much fits without taking room that an earlier write waits for. */
  leavesRoomFor(items: number, bytes: number): boolean {
    if (this.places.size > 0 && (items > 0 || bytes > 0)) return false;
    return this.engine.room.fits(items, bytes);
  }

  /** Whether a write has to join the line, which it also does to stay behind its own key. */
  holdsBack({ items, bytes, identity }: Draft<T>): boolean {
    if (identity !== undefined && this.keys.has(identity.id)) return true;
    return !this.leavesRoomFor(items, bytes);
  }

  assertHasPlace(): void {
    if (this.places.size < this.engine.settings.maxWaiters) return;
    const detail = `it has no room, and ${plural(this.size, 'write')} in line for it (maxWaiters)`;
    throw new BufferFullError(this.engine.name, 'maxWaiters', detail);
  }

  join(
    draft: Draft<T>,
    patience: Patience,
    land: Place<T>['land'],
    reject: Place<T>['reject'],
  ): void {
    const endWatch = watchPatience(this.engine.runtime, 'room', patience, (error) => {
      this.refuse(place, error);
      this.engine.intake.review();
    });
    const place = { draft, signal: patience.signal, land, reject, endWatch };
    this.places.add(place);
    this.countKey(draft, 1);
    // What is held may be under half the capacity, and still leave too little for this write.
    if (this.places.size === 1) this.engine.partitions.request('capacity');
  }

  /** Lands writes from the front for as long as they fit. */
  advance(): void {
    if (this.places.size === 0 || this.isAdvancing) return;
    this.isAdvancing = true;
    for (const place of this.places) {
      let draft: Draft<T>;
      try {
        // Writes that share a signal hear of it one by one, and each that leaves advances the line.
        throwIfAborted(this.engine.name, 'room', place.signal);
        draft = this.engine.intake.draft(() => place.draft.again());
      } catch (error) {
        this.refuse(place, error);
        continue;
      }
      if (!this.engine.room.fits(draft.items, draft.bytes)) break;
      this.leave(place);
      place.land(draft);
    }
    this.isAdvancing = false;
  }

  refuseAll(error: () => Error): void {
    for (const place of this.places) this.refuse(place, error());
  }

  private refuse(place: Place<T>, error: unknown): void {
    if (!this.places.has(place)) return;
    this.leave(place);
    this.engine.ledger.rejected++;
    place.reject(error);
  }

  private leave(place: Place<T>): void {
    this.places.delete(place);
    this.countKey(place.draft, -1);
    place.endWatch();
  }

  private countKey({ identity }: Draft<T>, change: number): void {
    if (identity === undefined) return;
    const count = (this.keys.get(identity.id) ?? 0) + change;
    if (count > 0) this.keys.set(identity.id, count);
    else this.keys.delete(identity.id);
  }
}
