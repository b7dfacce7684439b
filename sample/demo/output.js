const BAR_WIDTH = 30;

export const figure = (number) => number.toLocaleString('en-US');

/** Redraws in place on a terminal; in a log, it prints a line at each tenth. */
export class ProgressBar {
  #shown = -1;

  constructor(total) {
    this.total = total;
  }

  show(count) {
    const share = Math.min(1, count / this.total);
    const step = Math.floor(share * (process.stdout.isTTY ? 100 : 10));
    if (step === this.#shown) return;
    this.#shown = step;
    const bar = '█'.repeat(Math.floor(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '░');
    const line = `  ${bar} ${figure(count).padStart(7)} acknowledged`;
    process.stdout.write(process.stdout.isTTY ? `\r${line}` : `${line}\n`);
  }

  end() {
    if (process.stdout.isTTY) process.stdout.write('\n');
  }
}

export function printReport(load, { events, totals, latest, statements }, faults) {
  const inserts = statements.events ?? 0;
  const views = totals.reduce((sum, total) => sum + total.views, 0);
  const upserts = statements.page_totals ?? 0;
  const rows = [
    ['Events acknowledged', load.acknowledged.length],
    ['Events unanswered', load.unanswered.length, 'cut off by the signal; may be stored or not'],
    ['Rows stored', events.length],
    ['Statements used', inserts, `${figure(Math.round(events.length / inserts) || 0)} rows each`],
    ['Views counted', views, `over ${totals.length} pages, in ${upserts} more statements`],
    [],
    ['Acknowledged but missing', faults.missing],
    ['Stored twice', faults.doubled],
    ['Stored but never accepted', faults.unknown],
    ['Wrong page totals', faults.wrongTotals, `of ${figure(totals.length)}`],
    ['Wrong latest pages', faults.wrongLatest, `of ${figure(latest.length)}`],
  ];
  const lineOf = ([label, number, note = '']) =>
    label ? `  ${label.padEnd(26)}${figure(number).padStart(8)}  ${note}`.trimEnd() : '';
  console.log(`\n${rows.map(lineOf).join('\n')}\n`);
  if (views !== events.length && faults.wrongTotals === 0) {
    console.log(
      'Views and rows differ: the kill caught an unanswered request between two journals.',
    );
  }
}
