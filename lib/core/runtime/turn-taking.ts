import type { Clock } from '../../flow/clock/clock.js';

/** How long any work of ours may hold the event loop. */
export const SLICE_MS = 4;
const WRITES_PER_LOOK = 64;

/** Keeps a loop of awaited writes, which never have to wait, from holding the event loop. */
export class TurnTaking {
  private writes = 0;
  /** When writes were first seen in this turn of the event loop. */
  private since: number | undefined = undefined;
  private nextTurn: Promise<void> | undefined = undefined;
  private resume: (() => void) | undefined = undefined;

  constructor(private readonly clock: Clock) {}

  /** What a write that is done has to wait for before it resolves, if anything. */
  pause(): Promise<void> | undefined {
    if (this.nextTurn !== undefined || ++this.writes % WRITES_PER_LOOK !== 0) return this.nextTurn;
    const now = this.clock.now();
    if (this.since === undefined) {
      this.since = now;
      this.clock.defer(this.endTurn);
    } else if (now - this.since >= SLICE_MS) {
      this.nextTurn = new Promise((resolve) => (this.resume = resolve));
    }
    return this.nextTurn;
  }

  private readonly endTurn = (): void => {
    this.resume?.();
    this.since = this.nextTurn = this.resume = undefined;
  };
}
