import { backgroundClock } from '../core/runtime/detached.js';
import type { Clock } from '../flow/clock/clock.js';
import { sleep } from '../flow/clock/sleep.js';

/** Does `work` after each pause, until `signal` aborts. The pauses keep no process alive. */
export async function repeat(
  clock: Clock,
  pauseMs: number,
  signal: AbortSignal,
  work: () => unknown,
): Promise<void> {
  const background = backgroundClock(clock);
  for (;;) {
    await sleep(background, pauseMs, signal);
    if (signal.aborted) return;
    await work();
  }
}
