/** What a strategy knows of a subscriber. */
export interface Claimant {
  readonly demand: number;
  /** Under `'greedy'`, what is left of the demand it had when its turn began; else 0. */
  owed: number;
}

interface Share<C> {
  readonly claimant: C;
  readonly count: number;
  /** Whether it has had its turn, and goes to the back of the line so that ties even out. */
  readonly endsTurn: boolean;
}

/** Divides `available` events among claimants that all have demand, given in line order. */
type Strategy = <C extends Claimant>(line: readonly C[], available: number) => Share<C>[];

/** Equal shares up to each demand. What does not divide goes to the front of the line. */
const even: Strategy = (line, available) => {
  let left = available;
  let unfilled = line.length;
  let level = Infinity;
  for (const demand of line.map((claimant) => claimant.demand).sort((a, b) => a - b)) {
    if (demand * unfilled > left) {
      level = Math.floor(left / unfilled);
      break;
    }
    left -= demand;
    unfilled -= 1;
  }
  let extras = unfilled === 0 ? 0 : left % unfilled;
  return line.map((claimant) => {
    const extra = claimant.demand > level && extras-- > 0;
    const count = Math.min(claimant.demand, level) + (extra ? 1 : 0);
    return { claimant, count, endsTurn: extra };
  });
};

/** One demand at a time. Asking for more does not prolong a turn, nor does an endless demand. */
const greedy: Strategy = (line, available) => {
  let left = available;
  return line.map((claimant) => {
    const count = Math.min(claimant.demand, left);
    left -= count;
    if (count > 0) {
      const owed = (claimant.owed || claimant.demand) - count;
      claimant.owed = owed === Infinity ? 0 : Math.max(0, owed);
    }
    return { claimant, count, endsTurn: count > 0 && claimant.owed === 0 };
  });
};

export const STRATEGIES = { even, greedy };
