// A goal turns a case's results into one figure, and says whether its median is good enough.
import { timeRatio } from './summary.mjs';

const least = (figures) => figures.toSorted((a, b) => a.median - b.median)[0];

export const fasterThan = (peers, times, ours = 'ours') => ({
  text: `${times}× ${peers.length > 1 ? 'the fastest peer' : peers[0]}`,
  figure: (results) => least(peers.map((peer) => timeRatio(results[peer], results[ours]))),
  unit: '× as fast',
  isMet: (figure) => figure >= times,
});

export const within = (times, base, ours = 'ours') => ({
  text: `${ours === 'ours' ? '' : `${ours}: `}at most ${times}× the time of ${base}`,
  figure: (results) => timeRatio(results[ours], results[base]),
  unit: '× the time',
  isMet: (figure) => figure <= times,
});

export const atMost = (limit, unit, contender, key) => ({
  text: `${contender}: at most ${limit}${unit}`,
  figure: (results) => results[contender][key],
  unit,
  isMet: (figure) => figure <= limit,
});

export const atLeast = (limit, unit, contender, key) => ({
  ...atMost(limit, unit, contender, key),
  text: `${contender}: at least ${limit}${unit}`,
  isMet: (figure) => figure >= limit,
});
