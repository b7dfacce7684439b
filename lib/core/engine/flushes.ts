import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { FlushResult } from '../model/buffer-stats.js';
import type { Engine } from './engine.js';
import type { Partition } from './partition.js';
import type { Patience } from '../options/call-options.js';
import { watchPatience } from '../runtime/patience.js';

interface Flush {
  /** For each partition not yet done, whether all it held at the call has an outcome. */
  readonly pending: Map<number, () => boolean>;
  readonly result: { processed: number; deadLettered: number; results: unknown[] };
  readonly end: (error?: Error) => void;
}

/** The `flush` calls in progress. Each waits for what was written before it, and no more. */
export class Flushes<T> {
  private readonly flushes = new Set<Flush>();
  private ended: { readonly error: Error | undefined } | undefined = undefined;

  constructor(private readonly engine: Engine<T>) {}

  begin(partitions: readonly Partition<T>[], patience: Patience): Promise<FlushResult> {
    // With no limit there is still a timer, which keeps the process alive for the caller.
    const { timeoutMs = MAX_TIMER_MS, signal } = patience;
    return new Promise((resolve, reject) => {
      const flush: Flush = {
        pending: new Map(),
        result: { processed: 0, deadLettered: 0, results: [] },
        end: (error) => {
          this.flushes.delete(flush);
          endWatch();
          if (error) reject(error);
          else resolve(flush.result);
        },
      };
      if (this.ended?.error) return reject(this.ended.error);
      for (const partition of this.ended ? [] : partitions) {
        const isPassed = partition.mark();
        if (!this.isDone(isPassed)) flush.pending.set(partition.index, isPassed);
        partition.request('flush');
      }
      if (flush.pending.size === 0) return resolve(flush.result);
      const endWatch = watchPatience(
        this.engine.runtime,
        'flush',
        { timeoutMs, signal },
        flush.end,
      );
      this.flushes.add(flush);
    });
  }

  count(
    partition: number,
    outcome: 'processed' | 'deadLettered',
    items: number,
    returned?: { readonly value: unknown },
  ): void {
    if (this.flushes.size === 0) return;
    for (const { pending, result } of this.flushes) {
      if (!pending.has(partition)) continue;
      result[outcome] += items;
      if (returned !== undefined) result.results.push(returned.value);
    }
  }

  /** Call it when items of this partition have got their outcome. */
  review(partition: number): void {
    if (this.flushes.size === 0) return;
    for (const { pending, end } of this.flushes) {
      const isPassed = pending.get(partition);
      if (isPassed === undefined || !this.isDone(isPassed)) continue;
      pending.delete(partition);
      if (pending.size === 0) end();
    }
  }

  /** The buffer has stopped, with `error` if it left items without an outcome. */
  endAll(error?: Error): void {
    this.ended = { error };
    for (const flush of this.flushes) flush.end(error);
  }

  private isDone(isPassed: () => boolean): boolean {
    return !this.engine.partitions.isReplaying && isPassed();
  }
}
