const UNITS = {
  ns: 'ns an item',
  p50Ms: 'ms p50',
  p99Ms: 'ms p99',
  bytes: 'bytes an item',
  percent: '% of the best',
  calls: 'calls for each bad item',
  megabytes: 'MB',
  stallMs: 'ms',
  ownMs: "ms without the collector's pauses",
};

export const round = (n) => n.toLocaleString('en-US', { maximumSignificantDigits: 3 });

function describe(key, { median, low, high, max }) {
  const extra =
    { ns: `, ${round(1e9 / median)} a second`, stallMs: `, worst ${round(max)}` }[key] ?? '';
  return `${round(median)} ${UNITS[key]} (${round(low)} to ${round(high)})${extra}`;
}

/** One case as text: each contender's median and middle half, then each goal. */
export function report({ title, goals }, results) {
  const width = Math.max(...Object.keys(results).map((name) => name.length));
  const rows = Object.entries(results).map(([name, figures]) => {
    const entries = Object.entries(figures);
    return `  ${name.padEnd(width)}  ${entries.map((entry) => describe(...entry)).join('; ')}`;
  });
  const verdicts = goals.map(({ text, figure, unit, isMet }) => {
    const { median, low, high } = figure(results);
    const measured = `${round(median)}${unit} (${round(low)} to ${round(high)})`;
    if (isMet === undefined) return `         ${measured}; ${text}`;
    return `  ${isMet(median) ? 'met   ' : 'MISSED'} ${measured}; goal: ${text}`;
  });
  return [title, ...rows, ...verdicts, ''].join('\n');
}
