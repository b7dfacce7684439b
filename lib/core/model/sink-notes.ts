import type { BatchContext } from './batch-context.js';
import { fieldOf } from './errors/error-chain.js';

// What a sink of ours tells the engine. The symbols are shared by the ESM and the CommonJS build.

const BAD_ROWS = Symbol.for('nestjs-partitioned-buffer.badRows');
export const PREFER = Symbol.for('nestjs-partitioned-buffer.prefer');

/** The rows that a server has named. The engine heeds it only if all are the batch's own items. */
export interface BadRows {
  /** Each bad row, by identity, with its own error. */
  readonly errors: ReadonlyMap<unknown, unknown>;
  /** Not heeded: the other rows go again, since the processor may have more to do with them. */
  readonly stored?: readonly unknown[];
}

/** Spares the engine the halving that would find these rows. Returns the error. */
export function markBadRows<E extends object>(error: E, rows: BadRows): E {
  return Object.defineProperty(error, BAD_ROWS, { value: rows, configurable: true });
}

export function badRowsOf(error: unknown): BadRows | undefined {
  return fieldOf(error, BAD_ROWS) as BadRows | undefined;
}

/** How a sink likes to be called. Only `auto` heeds it. */
export interface Preference {
  /** The least time between the buffer's calls, unless a batch is full. */
  readonly gapMs: number;
}

export function prefer(context: Partial<BatchContext> | undefined, preference: Preference): void {
  (context as { [PREFER]?: (preference: Preference) => void } | undefined)?.[PREFER]?.(preference);
}
