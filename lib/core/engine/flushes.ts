import type { Flush } from '../lanes/flush-marks.js';
import type { Lane } from '../lanes/lane.js';
import type { FlushResult } from '../model/buffer-stats.js';
import type { Ledger } from '../model/ledger.js';
import { type Patience, watchPatience } from '../runtime/patience.js';
import type { Runtime } from '../runtime/runtime.js';

/** The `flush` calls in progress. Each waits for a mark in every lane that held something. */
export class Flushes {
  private readonly ends = new Set<(error?: Error) => void>();
  /** For each flush, what makes it wait for the groups that a journal has brought back. */
  private readonly widenings = new Set<() => void>();
  private ended: { readonly error: Error | undefined } | undefined = undefined;

  constructor(
    private readonly runtime: Pick<Runtime, 'name' | 'clock'>,
    private readonly ledger: Pick<Ledger, 'parkedIfAny'>,
  ) {}

  begin<T>(
    choose: () => readonly Lane<T>[],
    patience: Patience,
    isAttempt: boolean,
  ): Promise<FlushResult> {
    const { timeoutMs = Infinity, signal } = patience;
    return new Promise((resolve, reject) => {
      if (this.ended?.error) return reject(this.ended.error);
      const result = { processed: 0, deadLettered: 0, results: [] };
      let pending = 0;
      const succeed = (): void =>
        resolve({ ...result, ...(isAttempt && { pending }), ...this.ledger.parkedIfAny() });
      const laneDone = (items = 0): void => {
        pending += items;
        if (--left === 0) end();
      };
      const flush: Flush = { result, isAttempt, laneDone };
      const marked = this.ended ? [] : choose().filter((lane) => lane.flush(flush));
      let left = marked.length;
      if (left === 0) return succeed();
      const widen = (): void => {
        const known = new Set(marked);
        for (const lane of choose()) {
          if (known.has(lane) || !lane.isReplaying || !lane.flush(flush)) continue;
          marked.push(lane);
          left++;
        }
      };
      const end = (error?: Error): void => {
        if (!this.ends.delete(end)) return;
        this.widenings.delete(widen);
        flush.isOver = true;
        if (left > 0) for (const lane of marked) lane.marks.noteOver();
        endWatch();
        if (error) reject(error);
        else succeed();
      };
      const endWatch = watchPatience(this.runtime, 'flush', { timeoutMs, signal }, end);
      this.ends.add(end);
      this.widenings.add(widen);
      if (isAttempt) for (const lane of marked) lane.attemptNow();
    });
  }

  /** The journal is open, and its groups have lanes that an earlier flush could not mark. */
  widen(): void {
    for (const widen of this.widenings) widen();
  }

  /** The buffer has stopped, with `error` if it left items without an outcome. */
  endAll(error?: Error): void {
    this.ended = { error };
    for (const end of this.ends) end(error);
  }
}
