/** The median, the middle half and the greatest of one figure's rounds, which it keeps in order. */
export function summarise(rounds) {
  const sorted = rounds.toSorted((a, b) => a - b);
  const at = (share) => sorted[Math.round((sorted.length - 1) * share)];
  return { median: at(0.5), low: at(0.25), high: at(0.75), max: at(1), rounds };
}

/**
 * One contender's time over another's, round by round. A shared machine has slow spells of some
 * seconds, and of two medians one may fall inside them and the other outside.
 */
export function timeRatio(over, under) {
  return summarise(over.ns.rounds.map((ns, round) => ns / under.ns.rounds[round]));
}
