import type { Clock } from '../../flow/clock/clock.js';
import { SLICE_MS } from '../runtime/turn-taking.js';

/** Runs a buffer's work on later turns of the event loop, in order and a slice at a time. */
export class Scheduler {
  private tasks: (() => void)[] = [];
  private isTurnAsked = false;
  private sliceEnd = 0;

  constructor(private readonly clock: Clock) {}

  get isSliceOver(): boolean {
    return this.clock.now() >= this.sliceEnd;
  }

  schedule(task: () => void): void {
    this.tasks.push(task);
    this.askForTurn();
  }

  nextTurn(): Promise<void> {
    return new Promise((resolve) => this.schedule(resolve));
  }

  private askForTurn(): void {
    if (this.isTurnAsked) return;
    this.isTurnAsked = true;
    this.clock.defer(() => this.takeTurn());
  }

  private takeTurn(): void {
    this.sliceEnd = this.clock.now() + SLICE_MS;
    // What these tasks schedule has to wait for the next turn.
    const count = this.tasks.length;
    let done = 0;
    do this.tasks[done++]!();
    while (done < count && !this.isSliceOver);
    this.tasks = this.tasks.slice(done);
    this.isTurnAsked = false;
    if (this.tasks.length > 0) this.askForTurn();
  }
}
