/** Sums of fractional times are off by less than this, and must not cost a further wait. */
export const ROUNDING_MS = 1e-6;

/** Whole milliseconds from `now` to `dueAt`, and 0 once it is due: never a wait too small to pass. */
export function msUntil(dueAt: number, now: number): number {
  return Math.max(0, Math.ceil(dueAt - now - ROUNDING_MS));
}
