import type { Clock } from '../../../flow/clock/clock.js';
import type { Slots } from './slots.js';

interface Positioned {
  readonly position: number;
}

/** A Ring's open readers: wakes those that wait, and frees what the slowest has passed. */
export class Readers<T> {
  count = 0;
  consumed = 0;
  /** Whether no event will ever be written again. */
  ended = false;
  /** Empty unless readers hold events back, so that a forgotten one can be collected. */
  private readonly holders = new Set<Positioned>();
  private readonly sleepers = new Set<() => void>();
  /** Whether a reader sleeps and no wake-up is on its way. */
  private mustWake = false;

  constructor(
    private readonly slots: Slots<T>,
    private readonly clock: Clock,
    private readonly holdEvents: boolean,
    private readonly onRoom: () => void,
  ) {}

  add(reader: Positioned): void {
    this.count += 1;
    if (!this.holdEvents) return;
    this.holders.add(reader);
    this.release();
  }

  remove(reader: Positioned): void {
    this.count -= 1;
    if (this.holders.delete(reader)) this.release();
  }

  /** Whether every open reader began past the oldest event, so that none of them will read it. */
  get haveSkippedOldest(): boolean {
    return this.slowest() > this.slots.oldest;
  }

  /** A reader has read the events from `start` up to `end`. */
  noteRead(start: number, end: number): void {
    if (!this.holdEvents) return;
    this.slots.markRead(start, end);
    this.release();
  }

  /** Frees the events that some reader has read and every reader has passed. */
  freeRead(): void {
    this.consumed += this.slots.freeRead(this.slowest());
  }

  /** Calls `wake` once, on a turn after the next write or the end. */
  sleep(wake: () => void): void {
    this.sleepers.add(wake);
    this.mustWake = true;
  }

  cancelSleep(wake: () => void): void {
    this.sleepers.delete(wake);
  }

  notify(): void {
    if (!this.mustWake) return;
    this.mustWake = false;
    this.clock.defer(this.wakeAll);
  }

  end(): void {
    this.ended = true;
    this.wakeAll();
  }

  private release(): void {
    this.freeRead();
    this.onRoom();
  }

  /** With no reader it is the oldest position, so that all stay for the next. */
  private slowest(): number {
    let slowest = this.holders.size === 0 ? this.slots.oldest : Infinity;
    for (const { position } of this.holders) slowest = Math.min(slowest, position);
    return slowest;
  }

  private readonly wakeAll = (): void => {
    for (const wake of this.sleepers) wake();
    this.sleepers.clear();
  };
}
