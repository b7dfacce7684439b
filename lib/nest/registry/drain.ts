import { AsyncLocalStorage } from 'node:async_hooks';
import type { FlushResult } from '../../core/index.js';
import type { Controlled } from './buffer-entry.js';

/** Flushes one buffer, within whatever time the caller has left. */
export type Flush = (target: Controlled) => Promise<FlushResult | void>;

/**
 * Flushes in rounds until all that the buffers hold, and all that their processors write to each
 * other in turn, has an outcome. It ends even though other writers keep the buffers busy.
 */
export async function drain(targets: readonly Controlled[], flush: Flush): Promise<void> {
  const feeding = new FeedWatch(targets);
  const everBusy = new Set(targets.filter(isBusy));
  try {
    await Promise.all(targets.map(flush));
    for (let round = 1; ; round += 1) {
      const busy = targets.filter(isBusy);
      for (const target of busy) everBusy.add(target);
      // A chain is no longer than the buffers that had work, so that many rounds empty it, even
      // where the watch missed a link. Only a loop needs more, and the watch tells it from traffic.
      const due = round <= everBusy.size ? busy : busy.filter((target) => feeding.fed.has(target));
      if (due.length === 0) return;
      feeding.follow(due);
      await Promise.all(due.map(flush));
    }
  } finally {
    feeding.close();
  }
}

function isBusy({ buffer }: Controlled): boolean {
  const { size, inFlight } = buffer.stats();
  return size + inFlight > 0;
}

/** Sees which buffers are written to by the processors of the followed ones, directly or not. */
class FeedWatch {
  readonly fed = new Set<Controlled>();
  private followed: readonly Controlled[] = [];
  private readonly writer = new AsyncLocalStorage<Controlled>();
  private undo: (() => void)[] | undefined;

  constructor(private readonly targets: readonly Controlled[]) {}

  // Watching slows every write and promise, so it begins only when one round was not enough.
  follow(sources: readonly Controlled[]): void {
    this.followed = sources;
    this.fed.clear();
    this.undo ??= this.targets.flatMap((target) => [
      target.control.intercept((_, next) => this.writer.run(target, next)),
      target.buffer.on('write', () => this.noteWrite(target)),
    ]);
  }

  close(): void {
    for (const undo of this.undo ?? []) undo();
    this.writer.disable();
  }

  private noteWrite(target: Controlled): void {
    const source = this.writer.getStore();
    if (source && (this.followed.includes(source) || this.fed.has(source))) this.fed.add(target);
  }
}
