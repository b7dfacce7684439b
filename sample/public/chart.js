import { figure, find } from './dom.js';

const WINDOW_MS = 30_000;
// Batches land in bursts, so a rate is taken over a few of them.
const SMOOTHING_MS = 2000;
const PLOT = { left: 44, right: 720, top: 10, bottom: 220 };
const SERIES = ['written', 'processed'];

const compact = new Intl.NumberFormat('en-US', { notation: 'compact' });
let samples = [];

/** Adds a reading of a buffer's running totals, and draws their rates. */
export function chart(nowMs, { written, processed }) {
  const hasRestarted = written < samples.at(-1)?.written;
  samples = hasRestarted ? [] : samples.filter(({ atMs }) => atMs >= nowMs - WINDOW_MS);

  const sample = { atMs: nowMs, written, processed };
  const base = samples.findLast(({ atMs }) => atMs <= nowMs - SMOOTHING_MS) ?? samples[0] ?? sample;
  const rateOf = (name) => (1000 * (sample[name] - base[name])) / (nowMs - base.atMs || 1);
  const rates = { written: rateOf('written'), processed: rateOf('processed') };
  samples.push({ ...sample, rates });

  for (const name of SERIES) find(`#rate-${name}`).textContent = figure(rates[name]);
  draw(nowMs);
}

function draw(nowMs) {
  const top = roundUp(Math.max(10, ...samples.flatMap(({ rates }) => Object.values(rates))));
  const x = ({ atMs }) => PLOT.right - ((nowMs - atMs) / WINDOW_MS) * (PLOT.right - PLOT.left);
  const y = (rate) => PLOT.bottom - (rate / top) * (PLOT.bottom - PLOT.top);
  const pointsOf = (name) => samples.map((one) => `${x(one)},${y(one.rates[name])}`).join(' ');

  for (const name of SERIES) find(`#line-${name}`).setAttribute('points', pointsOf(name));
  const area = `${x(samples[0])},${y(0)} ${pointsOf('processed')} ${PLOT.right},${y(0)}`;
  find('#area-processed').setAttribute('points', area);
  find('#axis-top').textContent = compact.format(top);
  find('#axis-middle').textContent = compact.format(top / 2);
}

function roundUp(value) {
  const step = 10 ** Math.floor(Math.log10(value));
  return Math.ceil(value / step) * step;
}
