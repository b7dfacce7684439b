import type { Clock } from '../../../flow/clock/clock.js';
import type { Slots } from './slots.js';

interface Positioned {
  /** Where it began to read. */
  readonly start: number;
  readonly position: number;
}

/** A Ring's open readers: wakes those that wait, and frees what the slowest has passed. */
export class Readers<T> {
  count = 0;
  consumed = 0;
  /** Whether no event will ever be written again. */
  ended = false;
  /** Each event before this position has been read by some reader. */
  private readUpTo = 0;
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
    this.onRoom();
  }

  remove(reader: Positioned): void {
    this.count -= 1;
    if (this.holders.delete(reader)) this.release();
  }

  /** Whether every open reader began past the oldest event, so that none of them will read it. */
  get haveSkippedOldest(): boolean {
    const { oldest } = this.slots;
    for (const { position } of this.holders) if (position <= oldest) return false;
    return this.holders.size > 0;
  }

  /** Frees the events that some reader has read and every reader has passed. */
  release(): void {
    if (this.holders.size === 0) return;
    const { oldest } = this.slots;
    let slowest = Infinity;
    this.readUpTo = Math.max(this.readUpTo, oldest);
    for (const { start, position } of this.holders) {
      slowest = Math.min(slowest, position);
      if (start <= this.readUpTo) this.readUpTo = Math.max(this.readUpTo, position);
    }
    const end = Math.min(slowest, this.readUpTo);
    if (end > oldest) this.consumed += end - oldest;
    this.slots.free(end);
    if (slowest > oldest) this.onRoom();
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

  private readonly wakeAll = (): void => {
    for (const wake of this.sleepers) wake();
    this.sleepers.clear();
  };
}
