import adapters from './adapters.mjs';
import auto from './auto.mjs';
import journalStalls from './journal-stalls.mjs';
import keyed from './keyed.mjs';
import nest from './nest.mjs';
import newcomer from './newcomer.mjs';
import options from './options.mjs';
import postgres from './postgres.mjs';
import queue from './queue.mjs';
import readers from './readers.mjs';
import scale from './scale.mjs';
import sinks from './sinks.mjs';
import sources from './sources.mjs';
import spill from './spill.mjs';

/**
 * A case has contenders, each `(count, serverUrl) => figures`, which throws unless all `count`
 * items arrived; and goals. `counts` gives a slow contender fewer items, `once` skips repeats, and
 * `plan` sets how many there are. A goal with no `isMet` is only reported.
 */
export const cases = [
  ...queue,
  ...options,
  ...keyed,
  ...readers,
  ...sources,
  ...nest,
  ...postgres,
  ...sinks,
  ...newcomer,
  ...auto,
  ...adapters,
  ...journalStalls,
  ...spill,
  ...scale,
];
