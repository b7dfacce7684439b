import { element, figure, find } from './dom.js';

const FATES = ['size', 'inFlight', 'processed', 'merged', 'removed', 'dropped', 'deadLettered'];

export function showHealth(status, reasons) {
  const [first, ...rest] = reasons.split(/(?<=\.) /);
  find('#health').className = status;
  find('#health-status').textContent = status;
  find('#health-reason').textContent = rest.length > 0 ? `${first} (+${rest.length} more)` : first;
  find('#health-reason').title = reasons;
}

export function showDepth({ partitions, capacity, ...whole }) {
  const scale = Math.max(capacity / partitions.length, ...partitions.map(depthOf));
  const meters = partitions.map((one) => meter(`Partition ${one.partition}`, one, scale, ''));
  find('#partitions').replaceChildren(...meters);
  find('#capacity').replaceChildren(meter('Capacity', whole, capacity, ` of ${figure(capacity)}`));
}

export function showLedger(buffers) {
  const rows = buffers.map((stats) => {
    const fates = FATES.map((fate) => stats[fate]);
    const isBalanced = fates.reduce((sum, count) => sum + count) === stats.written;
    return row([
      `${stats.name} (${stats.type})`,
      ...[stats.written, ...fates].map(figure),
      isBalanced ? element('span', 'processed', '✓') : '✗',
      ...[stats.batches, stats.retries].map(figure),
    ]);
  });
  find('#ledger tbody').replaceChildren(...rows);
}

export function showLetters(letters) {
  let note = 'the newest events that the database refused';
  if (letters === null) note = 'cannot be read while Redis is down';
  else if (letters.length === 0) note = 'none';
  const rows = (letters ?? []).map(({ item, error }) => row([item.user, item.page, error]));
  find('#letters-note').textContent = note;
  find('#letters').hidden = rows.length === 0;
  find('#letters tbody').replaceChildren(...rows);
}

function depthOf({ size, inFlight }) {
  return size + inFlight;
}

function meter(label, stats, scale, suffix) {
  const bar = (className, count) => {
    const node = element('i', className);
    node.style.width = `${(100 * count) / scale}%`;
    return node;
  };
  const track = element('div', '', bar('in-flight', stats.inFlight), bar('waiting', stats.size));
  return element('div', 'meter', label, element('b', '', figure(depthOf(stats)) + suffix), track);
}

function row(cells) {
  return element('tr', '', ...cells.map((cell) => element('td', '', cell)));
}
