// A goal turns a case's medians into one figure, and says whether that is good enough.

const fastest = (medians, names) => Math.min(...names.map((name) => medians[name].ns));

export const fasterThan = (peers, times, ours = 'ours') => ({
  text: `${times}× ${peers.length > 1 ? 'the fastest peer' : peers[0]}`,
  figure: (medians) => fastest(medians, peers) / medians[ours].ns,
  unit: '× as fast',
  isMet: (figure) => figure >= times,
});

export const within = (times, base, ours = 'ours') => ({
  text: `${ours === 'ours' ? '' : `${ours}: `}at most ${times}× the time of ${base}`,
  figure: (medians) => medians[ours].ns / medians[base].ns,
  unit: '× the time',
  isMet: (figure) => figure <= times,
});

export const atMost = (limit, unit, contender, key) => ({
  text: `${contender}: at most ${limit}${unit}`,
  figure: (medians) => medians[contender][key],
  unit,
  isMet: (figure) => figure <= limit,
});
