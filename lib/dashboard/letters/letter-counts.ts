import { setTimeout } from 'node:timers/promises';
import { controlOf } from '../../core/engine/buffer-control.js';
import type { LetterView } from '../../core/model/letter-view.js';
import { describeError } from '../../core/runtime/describe-error.js';
import { SLICE_MS } from '../../core/runtime/turn-taking.js';
import type { AnyBuffer } from '../../nest/definitions/buffer-definition.js';
import { type BufferFigures, type LetterSummary, parkedIn } from '../protocol.js';
import { within } from '../within.js';
import { Tally } from './tally.js';

/** How long a request waits for a count that it has begun. */
const WAIT_MS = 250;
/** After a count, the next waits this many times as long as it took, up to `MAX_AGE_MS`. */
const REST_FACTOR = 10;
const MAX_AGE_MS = 60_000;

interface Count {
  readonly tally: Tally;
  /** The figures that it began at. While they stay, so do the letters. */
  readonly stamp: string;
  readonly startedAt: number;
  endedAt?: number;
  /** The count before it, which is shown until it ends. */
  former?: LetterSummary;
}

/** Sums up each buffer's parked letters, when a request asks and they have changed. */
export class LetterCounts {
  private readonly counts = new WeakMap<object, Count>();
  /** All counts share one slice, so that fifty of them take no more than one. */
  private slice: Promise<void> = Promise.resolve();
  private spentMs = 0;

  constructor(
    private readonly showItems: boolean,
    private readonly isClosing: () => boolean,
  ) {}

  async of(buffer: AnyBuffer, figures: BufferFigures): Promise<LetterSummary | undefined> {
    if (parkedIn(figures) === 0) return void this.forget(buffer);
    const { parked, deadLettered, transport } = figures;
    const stamp = [parked, deadLettered, transport?.parked, transport?.connected].join();
    let count = this.counts.get(buffer);
    if (count === undefined || isDue(count, stamp)) {
      const former = count?.tally.summary(false);
      count = { tally: new Tally(this.showItems), stamp, startedAt: performance.now(), former };
      this.counts.set(buffer, count);
      await within(WAIT_MS, this.count(buffer, figures, count));
    }
    if (count.endedAt !== undefined) return count.tally.summary(false);
    return count.former ?? count.tally.summary(true);
  }

  /** Drops the buffer's count, and ends it if it still runs. */
  forget(buffer: object): void {
    this.counts.delete(buffer);
  }

  private async count(buffer: AnyBuffer, figures: BufferFigures, count: Count): Promise<void> {
    const { tally } = count;
    const isWanted = (): boolean => this.counts.get(buffer) === count && !this.isClosing();
    try {
      // Letters that are parked meanwhile join the end, so the count stops at those it began with.
      await this.add(await lettersIn(buffer), tally, figures.parked ?? 0, isWanted);
      const sample = figures.transport?.parked && controlOf(buffer)?.sampleTransportLetters();
      for await (const letters of sample || []) {
        await this.add(letters, tally, Infinity, isWanted);
        if (!isWanted()) break;
      }
    } catch (error) {
      tally.failure = describeError(error);
    }
    count.endedAt = performance.now();
  }

  private async add(
    letters: Iterable<LetterView>,
    tally: Tally,
    limit: number,
    isWanted: () => boolean,
  ): Promise<void> {
    const iterator = letters[Symbol.iterator]();
    while (isWanted()) {
      if (this.spentMs >= SLICE_MS) {
        await this.slice;
        continue;
      }
      const start = performance.now();
      let isDone = false;
      for (let step = 0; step < 128 && !isDone; step++) {
        const next = iterator.next();
        isDone = next.done === true || tally.examined >= limit;
        if (!isDone) tally.add(next.value as LetterView);
      }
      this.spend(performance.now() - start);
      if (isDone) return;
    }
  }

  private spend(ms: number): void {
    this.spentMs += ms;
    if (this.spentMs < SLICE_MS) return;
    this.slice = setTimeout(SLICE_MS, undefined, { ref: false }).then(
      () => void (this.spentMs = 0),
    );
  }
}

function isDue({ stamp, startedAt, endedAt, tally }: Count, present: string): boolean {
  if (endedAt === undefined) return false;
  const ageMs = performance.now() - endedAt;
  const hasChanged = stamp !== present || tally.failure !== undefined;
  return ageMs > MAX_AGE_MS || (hasChanged && ageMs >= REST_FACTOR * (endedAt - startedAt));
}

async function lettersIn(buffer: AnyBuffer): Promise<Iterable<LetterView>> {
  if (buffer.type !== 'dispenser') return controlOf(buffer)?.viewLetters() ?? [];
  const letters = await buffer.deadLetters();
  return letters.map(({ item, error, reason }) => ({ error, reason, readItem: () => item }));
}
