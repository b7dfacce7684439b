/** A broken promise of the library. */
class Violation extends Error {
  constructor(invariant, detail) {
    super(`[${invariant}] ${detail}`);
    this.invariant = invariant;
  }
}

export function check(holds, invariant, detail) {
  if (!holds) throw new Violation(invariant, detail);
}

export function checkSame(actual, expected, invariant, what) {
  if (actual !== expected) throw new Violation(invariant, `${what} is ${actual}, not ${expected}`);
}

export const sum = (list, valueOf) => list.reduce((total, each) => total + valueOf(each), 0);

export function remove(list, member) {
  const index = list.indexOf(member);
  if (index >= 0) list.splice(index, 1);
}
