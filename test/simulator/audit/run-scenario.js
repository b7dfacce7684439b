import { check, checkSame } from '../model/check.js';
import { turn } from '../world/virtual-clock.js';
import { Book, idsOf } from './book.js';
import { Database } from './database.js';
import { maxDelayOf, withoutContradictions } from './options.js';
import { Start } from './start.js';

/** How long a healthy sink is given. Behind a bad batch, each other one takes ten minutes. */
const LONG_ENOUGH_MS = { clean: 1_500_000, withBadItems: 200_000_000 };

/**
 * Plays one scenario with no model of the buffer, and holds what the sink has stored against what
 * was written. Returns the names of the states that it reached.
 */
export async function runScenario(library, { options: drawn, sink, steps }) {
  const options = withoutContradictions(drawn);
  const book = new Book(options);
  const database = new Database(library, book, sink);
  const disk = { records: [], lastId: 0, mode: 'ok' };
  const world = { library, book, database, disk };
  let start = new Start(world, options);

  async function restart({ partitions = start.options.partitions }) {
    await start.end();
    book.life++;
    // Under other lanes, a Queue's order and its parked batches' turn are not what they were.
    if (partitions !== start.options.partitions && options.type === 'queue' && !options.groups) {
      for (const write of book.writes) write.needsPerson ||= options.autoRedrive !== true;
    }
    start = new Start(world, { ...options, partitions });
  }

  try {
    for (const step of steps) {
      if (step.do === 'wait') await start.advance(step.ms);
      else if (step.do === 'turn') await turn(start, step.microtasks);
      else if (step.do === 'react') start.reactions.push(step);
      else if (step.do === 'disk') disk.mode = step.mode;
      else if (step.do === 'sink') database.mode = step.mode;
      else if (step.do !== 'restart') start.perform(step);
      else if (options.journal) await restart(step);
    }
    start.reactions.length = 0;
    if (start.isStopping) {
      await start.advance(Infinity);
      if (options.journal) await restart({});
    }
    database.mode = disk.mode = 'ok';
    if (options.deadGroup && !start.isStopping) await start.advance(500);
    database.deadManner = undefined;
    if (start.isStopping) await checkStopped(start);
    else if (options.ending === 'stops' && !options.journal && !options.badItems)
      await drain(start);
    else await recover(start);
    return book.reached;
  } finally {
    await start.end();
  }
}

/** A stop with time to spare delivers everything, through an open breaker too. */
async function drain(start) {
  // The answers of the outage come first, so that every call of the stop meets a healthy sink.
  await start.advance(1000);
  if (start.shared.breaker?.state === 'open') start.book.saw('stop at an open breaker');
  start.perform({ do: 'stop', timeoutMs: 40_000 });
  const letters = await checkStopped(start);
  checkSame(start.stopped.undelivered.length, 0, 'liveness', 'the number that a stop gave up');
  checkNoneOverdue(start, letters);
}

/** A healthy sink gets all that it would take with no person's help, and the rest at a redrive. */
async function recover(start) {
  const { book, database, options } = start;
  start.perform({ do: 'resume' });
  checkNoneOverdue(start, await settle(start));
  if (start.stats().parked === 0) checkTakesWrites(start);
  database.takesBadItems = true;
  await start.advance(0);
  start.perform({ do: 'redrive' });
  const letters = await settle(start, (left) => left.filter(isRedrivable));
  const left = book.writesOfLetters(letters.filter(isRedrivable));
  check(left.length === 0, 'liveness', `a redrive left ${idsOf(left)} parked`);
  if (letters.length === 0) await checkNoTimers(start);
  start.perform({ do: 'stop', timeoutMs: 40_000 });
  await checkStopped(start);

  function isRedrivable({ item }) {
    return !(options.merge && book.writesOf(item).some((write) => book.isSuperseded(write)));
  }
}

/** Lets time pass until nothing is held but letters that may stay, and returns those. */
async function settle(start, overdue = (letters) => start.book.overdue(letters)) {
  const { buffer, options } = start;
  const limitMs = LONG_ENOUGH_MS[options.badItems ? 'withBadItems' : 'clean'];
  for (let ms = 500; ; ms *= 2) {
    if (options.intervalMs === Infinity) start.perform({ do: 'flush' });
    await start.advance(ms);
    const { size, inFlight, waiters, state, journal } = start.stats();
    const letters = state === 'starting' ? [] : await buffer.deadLetters();
    // Letters may take up the room that a write with no time limit waits for.
    const mayWait = letters.length > 0 ? Math.min(waiters, start.endless) : 0;
    const isEmpty = size + inFlight + waiters + start.open === 2 * mayWait && !journal?.replaying;
    if (isEmpty && overdue(letters).length === 0) return letters;
    if (ms < limitMs) continue;
    check(isEmpty, 'liveness', `a healthy sink leaves ${size} waiting and ${inFlight} in flight`);
    return letters;
  }
}

/** The tick of automatic redrive may come once more. A pool and a breaker for all have their own. */
async function checkNoTimers(start) {
  const { options, clock } = start;
  if (options.pool || options.breaker || (options.ownBreaker && !options.groups)) return;
  if (start.stats().deadLettered > 0) await start.advance(Math.max(1000, maxDelayOf(options)));
  checkSame(clock.bufferTimers, 0, 'idle', 'the number of timers in an empty buffer');
  checkSame(start.stats().groups?.count ?? 0, 0, 'idle', 'the number of groups left');
}

function checkNoneOverdue({ book }, letters) {
  const overdue = book.writesOfLetters(book.overdue(letters));
  check(overdue.length === 0, 'liveness', `${idsOf(overdue)} stayed parked by a healthy sink`);
  checkNoneMissing(book, letters);
}

function checkNoneMissing(book, letters) {
  const missing = book.missing(letters);
  check(missing.length === 0, 'nothing vanishes', `${idsOf(missing)} never arrived`);
}

function checkTakesWrites(start) {
  const { writes } = start.book;
  const { length } = writes;
  start.perform({ do: 'write', key: 0 });
  check(!writes[length]?.isRefused, 'liveness', 'an empty buffer takes no write');
}

async function checkStopped(start) {
  await start.advance(Infinity);
  checkSame(start.open, 0, 'promises', 'the number that never settled');
  checkSame(start.stats().state, 'stopped', 'stop', 'the state');
  start.shared.checkEnd();
  const letters = await start.buffer.deadLetters();
  checkSame(start.stopped.parked ?? 0, letters.length, 'stop', 'parked');
  checkNoneMissing(start.book, letters);
  return letters;
}
