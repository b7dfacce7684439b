import { round } from './report.mjs';

const [WIDTH, LEFT, BAR_SPACE, ROW] = [720, 210, 440, 26];

const colourOf = (name) =>
  name === 'ours' ? '#e0234e' : name.includes('bare') ? '#c4c9d1' : '#6b7a90';
const labelOf = (name) =>
  name === 'ours'
    ? 'nestjs-partitioned-buffer'
    : name.includes('bare')
      ? `${name} (the floor)`
      : name;

/** An SVG with a bar of items a second for each contender of each case. */
export function chart(measured) {
  const rateOf = ({ ns }) => 1e3 / ns.median;
  const top = Math.max(...measured.flatMap(({ results }) => Object.values(results).map(rateOf)));
  const parts = [];
  let y = 6;
  for (const { title, results } of measured) {
    parts.push(
      `<text x="16" y="${(y += ROW)}" font-weight="600">${title}: million items a second</text>`,
    );
    for (const [name, figures] of Object.entries(results).sort(
      ([, a], [, b]) => rateOf(b) - rateOf(a),
    )) {
      const width = Math.round((BAR_SPACE * rateOf(figures)) / top);
      y += ROW;
      parts.push(
        `<text x="${LEFT - 10}" y="${y}" text-anchor="end">${labelOf(name)}</text>`,
        `<rect x="${LEFT}" y="${y - 14}" width="${width}" height="18" rx="2" fill="${colourOf(name)}"/>`,
        `<text x="${LEFT + width + 8}" y="${y}">${round(rateOf(figures))}</text>`,
      );
    }
    y += 14;
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + 6}" font-family="system-ui, sans-serif" font-size="14" fill="#1f2328">`,
    '<rect width="100%" height="100%" rx="6" fill="#fff"/>',
    ...parts,
    '</svg>\n',
  ].join('\n');
}
