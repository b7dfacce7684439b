import type { BatchContext } from './batch-context.js';
import { fieldOf } from './errors/error-chain.js';

// What a sink of ours tells the engine. The symbols are shared by the ESM and the CommonJS build.

const BAD_ROWS = Symbol.for('nestjs-partitioned-buffer.badRows');
export const PREFER = Symbol.for('nestjs-partitioned-buffer.prefer');

/** Each row that a server has named, with its own error. Heeded only if all are the batch's items. */
type BadRows = ReadonlyMap<unknown, unknown>;

/** Spares the engine the halving that would find these rows. Returns the error. */
export function markBadRows<E extends object>(error: E, rows: BadRows): E {
  return Object.defineProperty(error, BAD_ROWS, { value: rows, configurable: true });
}

export function badRowsOf(error: unknown): BadRows | undefined {
  return fieldOf(error, BAD_ROWS) as BadRows | undefined;
}

/** Asks `auto` for this least time between the buffer's calls, unless a batch is full. */
export function prefer(context: Partial<BatchContext> | undefined, gapMs: number): void {
  (context as { [PREFER]?: (gapMs: number) => void } | undefined)?.[PREFER]?.(gapMs);
}
