import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { Flush } from '../lanes/flush-marks.js';
import type { Lane } from '../lanes/lane.js';
import type { FlushResult } from '../model/buffer-stats.js';
import type { Ledger } from '../model/ledger.js';
import { type Patience, watchPatience } from '../runtime/patience.js';
import type { Runtime } from '../runtime/runtime.js';

/** The `flush` calls in progress. Each waits for a mark in every lane that held something. */
export class Flushes {
  private readonly ends = new Set<(error?: Error) => void>();
  private ended: { readonly error: Error | undefined } | undefined = undefined;

  constructor(
    private readonly runtime: Pick<Runtime, 'name' | 'clock'>,
    private readonly ledger: Pick<Ledger, 'parkedIfAny'>,
  ) {}

  begin<T>(lanes: readonly Lane<T>[], patience: Patience): Promise<FlushResult> {
    // With no limit there is still a timer, which keeps the process alive for the caller.
    const { timeoutMs = MAX_TIMER_MS, signal } = patience;
    return new Promise((resolve, reject) => {
      if (this.ended?.error) return reject(this.ended.error);
      const result = { processed: 0, deadLettered: 0, results: [] };
      const flush: Flush = { result, laneDone: (): void => void (--left === 0 && end()) };
      const marked = this.ended ? [] : lanes.filter((lane) => lane.flush(flush));
      let left = marked.length;
      if (left === 0) return resolve({ ...result, ...this.ledger.parkedIfAny() });
      const end = (error?: Error): void => {
        if (!this.ends.delete(end)) return;
        flush.isOver = true;
        if (left > 0) for (const lane of marked) lane.marks.noteOver();
        endWatch();
        if (error) reject(error);
        else resolve({ ...result, ...this.ledger.parkedIfAny() });
      };
      const endWatch = watchPatience(this.runtime, 'flush', { timeoutMs, signal }, end);
      this.ends.add(end);
    });
  }

  /** The buffer has stopped, with `error` if it left items without an outcome. */
  endAll(error?: Error): void {
    this.ended = { error };
    for (const end of this.ends) end(error);
  }
}
