import { idsOf } from '../audit/book.js';
import { scenariosOf, seldom } from '../draw.js';
import { check } from '../model/check.js';
import { Fleet } from './fleet.js';
import { options, reconcile, stepsOf } from './scenario.js';

const UNKNOWN = ['bug', 'trigger', 'http', 'text'];
const OUTAGES = ['outage', 'refused', 'busy'];
const ANY = [...UNKNOWN, 'data', 'data', 'hangs'];

const SINK = [
  'ok',
  'ok',
  'ok',
  'ok',
  'ok',
  'late',
  'outage',
  'busy',
  'bug',
  'http',
  'data',
  'hangs',
];
SINK.push('losesReply', 'losesReply', 'tooLate', 'partial', 'takesOne');

/** A call that gets no answer is repeated for ten minutes, and so may each of its parts be. */
const LONG_ENOUGH_MS = 6 * 3_600_000;
/** For up to three bad items, when nothing else has gone wrong. */
const SECONDS_MS = 30_000;
/** A drain pauses for a second at most. */
const DRAIN_MS = 5000;
/** What one lane may spend on a sink that takes nothing: 150 calls in ten minutes. */
const TRIES = { atFirst: 50, everyMs: 6000 };
/** So many letters of one key in a row take at least this long. */
const BRAKE = { letters: 10, ms: 1000 };

/** An outage cuts a batch only after so many refusals with a success between, or so many 429s. */
const UNTRIED = { passed: 2, throttled: 6 };
const UNCALLED = { silences: 0, passed: 0, throttled: 0 };

function autoScenarios(transport) {
  return scenariosOf(
    {
      ...options,
      transport: [transport],
      partitions: transport ? [1, 2, 4] : [1, 2, undefined, undefined],
      intervalMs: seldom(0, 50),
      batchSize: seldom(1, 3),
      capacity: [1000, 1000, 1000, 6, 12],
      badItems: [undefined, undefined, undefined, ...ANY, 'fatal'],
      sizeLimit: seldom(1, 3),
      tooLarge: ANY,
      breaker: [...Array(9).fill(undefined), 3],
      cooldownMs: [70],
      isSteady: [true, true, false],
      ending: ['waits', 'waits', 'waits', 'stops'],
    },
    SINK,
    (chance, drawn) => {
      const { int, pick } = chance;
      const run = (write) => ({ do: 'writeAll', writes: Array(12).fill(write) });
      return stepsOf(chance, drawn, [
        [2.5, () => ({ do: 'sink', mode: pick(...ANY, 'outage', 'refused', 'losesReply') })],
        [3, () => ({ do: 'sink', mode: undefined })],
        [1.5, () => ({ do: 'shard', mode: pick(...UNKNOWN, 'outage', undefined, undefined) })],
        [0.4, () => run({ key: int(8), isBad: true })],
        [0.5, () => ({ do: 'giveUp', on: int(3) })],
        [3, () => ({ do: 'wait', ms: pick(4000, 4000, 10_000, 40_000) })],
        [0.1, () => ({ do: 'wait', ms: 700_000 })],
      ]);
    },
    32,
  );
}

export const scenarios = { local: autoScenarios(undefined), shared: autoScenarios(true) };

/** Plays a scenario with `auto: true`. Returns the states that it reached. */
export function runAuto(library, { options: drawn, sink, steps }) {
  return new Fleet(library, reconcile(drawn), drawn.isSteady ? [] : sink, AutoJudge).play(steps);
}

/**
 * Holds `auto` to its six rules, by what the sink and the user can see:
 *
 *   1  a sink that refuses everything is waited out, with few tries
 *   2  an item that keeps failing alone while others succeed becomes a letter alone
 *   3  items of one key never pass each other
 *   4  a batch and its parts never both land, and one that got no answer goes again whole
 *   5  a letter made on evidence alone is tried again
 *   6  letters never lock the buffer
 *
 * The fleet itself reports a breach of the third as 'order', and of the fourth as 'exactly once'.
 */
class AutoJudge {
  bufferOptions = { auto: true };
  /** Counts the calls in which the buffer heard that the sink took something. */
  #successes = 0;
  /** The calls since anything last happened that is a reason for more. */
  #stall = undefined;
  #wasOutage = false;
  /** For each id: how often it got no answer, and whether the sink has given a reason to cut it. */
  #batches = new Map();
  /** For each key: when it made its letters since it last had an item stored. */
  #runs = new Map();
  #members = new Set();
  #givingUp = 0;
  /** Whether nothing has gone wrong but bad items. */
  #isCalm = true;

  constructor(fleet) {
    const { book, options, clock, sink } = fleet;
    Object.assign(this, { fleet, book, options, clock, sink });
  }

  /** A step. */
  giveUp(_, member) {
    const end = () => this.#givingUp--;
    this.#givingUp++;
    this.onDisturbance();
    member.follow(member.buffer.giveUp(), end, end);
  }

  onDisturbance() {
    this.#stall = undefined;
    this.#isCalm = false;
    this.#runs.clear();
    // How a batch has fared is not stored.
    for (const batch of this.#batches.values()) batch.isUnanswered = false;
  }

  onCall(call) {
    const { member, writes, id } = call;
    this.#members.add(member);
    call.successes = this.#successes;
    this.#countTry(call);
    if (!this.#batches.has(id))
      this.#batches.set(id, {
        ...UNCALLED,
        size: call.rows.length,
        at: call.at,
        successes: call.successes,
      });
    const batch = this.#batches.get(id);
    for (const write of writes) {
      if (write.batch?.size > batch.size) this.#checkCut(write, batch);
      write.batch = batch;
      const isUnasked = write.wasTold && write.member === member && !write.isRedriven;
      if (isUnasked)
        check(false, 'rule 5', `#${write.id} was sent again after its writer was told`);
    }
  }

  onAnswer(call) {
    const { rows, failures, error, member } = call;
    const isSilent = !call.isHeard || error?.code === 'ECONNRESET';
    const isPartial = !isSilent && error?.failures !== undefined;
    const batch = this.#batches.get(call.id);
    batch.isUnanswered = isSilent;
    if (!isSilent && OUTAGES.includes(call.why)) {
      batch.passed += Number(this.#successes > batch.successes);
      batch.throttled += Number(call.why === 'busy');
      batch.successes = this.#successes;
    }
    if (isSilent) batch.silences++;
    else if (isPartial || !OUTAGES.includes(call.why)) batch.mayBeCut = true;
    if (!isSilent && (error === undefined || (isPartial && failures.size < rows.length))) {
      this.#successes++;
      this.#stall = undefined;
    }
    // An outage puts a search off, and does not take its place, so each has its own few tries.
    const isOutage = OUTAGES.includes(call.why);
    if (call.why === 'busy' || isOutage !== this.#wasOutage) this.#stall = undefined;
    this.#wasOutage = isOutage;
    if (error === undefined && !isSilent) return;
    rows.forEach((row, index) => {
      const why = isSilent ? 'silence' : isPartial ? failures.get(index) : call.why;
      if (why === undefined) return;
      if (why !== this.options.badItems || !rows.some((each) => this.sink.isBad(each))) {
        this.#isCalm = false;
      }
      for (const write of row) {
        const past = (write.past ??= { successes: call.successes, alone: 0 });
        past.why = why;
        past.wasAlone = isPartial || rows.length === 1;
        past.wasAwaited = isAwaited(member);
        if (!past.wasAlone || OUTAGES.includes(why)) continue;
        if (past.alone++ === 0) past.successesAlone = call.successes;
      }
    });
  }

  onStored(write, { rows }) {
    write.wasStoredAlone = rows.length === 1;
    this.#runs.delete(write.inOrder);
    if (write.isRedriven) return;
    const isPassed = (other) =>
      other.id < write.id && other.isOwed && !other.isStored && !other.wasParked;
    const passed = write.inOrder.filter((other) => isPassed(other) && other.past?.alone > 0);
    if (passed.length === 0) return;
    const sums = passed.filter((other) => !other.mayBeLate && other.announcedIn === undefined);
    check(
      !this.options.merge || sums.length === 0,
      'rule 3',
      `#${write.id} strands ${idsOf(sums)}`,
    );
    this.book.saw('later item of a key tried alone, and landed');
  }

  /** A letter whose key has moved on stays, unless the buffer could not know that it has. */
  mayBeLate(write, later) {
    if (!write.wasParked) return false;
    const heard = later.filter((other) => other.isAcknowledged);
    if (heard.length === 0) return true;
    // Letters from before and after the first write that gave a key stand in different lines.
    const isMixed = this.book.writes.some(({ partitionKey }) => partitionKey !== undefined);
    if (!isMixed || !heard.every((other) => other.wasParked)) return false;
    this.book.saw('letter passed by another, after a write gave a key');
    return true;
  }

  /**
   * Whether later items of its key were tried alone while it kept failing, and were stored though
   * the buffer never heard so. Rule 3 cannot hold then, since it may as well be the sink that is down.
   */
  wasPassedUnheard(write, later) {
    const isUnheard = (other) => other.wasStoredAlone && !other.isAcknowledged;
    if (!(write.past?.alone > 0 && later.every(isUnheard))) return false;
    this.book.saw('item arrived after a later one whose reply was lost');
    return true;
  }

  onParked(letters) {
    this.#examine(letters, undefined);
  }

  onLetters(letters, member) {
    this.#examine(letters, member);
  }

  onHandler(letters, member) {
    const { book, sink } = this;
    for (const { item, reason } of letters) {
      const row = book.writesOf(item);
      if (reason === 'shutdown' || this.#isSure(row[0], member) || sink.isBad(row)) continue;
      const { past } = row[0];
      if (!sink.isDown || this.#successes > past?.successesAlone) continue;
      // A sink that goes down between two parts of a batch looks the same as a bad last item.
      const mayBeBad = this.#successes > past?.successes;
      check(mayBeBad, 'rule 5', `the handler got the good ${idsOf(row)} while the sink was down`);
      book.saw('handler got a good item, as the sink went down amid its batch');
    }
  }

  onFull(member) {
    const { capacity, groups } = this.options;
    const { size, inFlight, parked, waiters, journal, state } = member.stats();
    if (waiters > 0 || journal?.replaying || state !== 'running') return;
    const letters = Math.min(parked, Math.ceil(capacity / 10) + member.calls.size);
    // One group is kept from taking all the room.
    const isFull = size + inFlight + letters >= (groups ? Math.floor(capacity / 2) : capacity);
    check(
      isFull,
      'rule 6',
      `a write is refused beside ${parked} letters and ${size + inFlight} items`,
    );
  }

  /** Letters that gave way are gone, and have to be counted. */
  excuse(missing) {
    const gone = new Set(missing.flatMap(({ letter }) => letter ?? []));
    if (gone.size === 0) return missing;
    const counts = [...this.#members].map(({ buffer }) => buffer.stats().letters?.dropped ?? 0);
    const dropped = counts.reduce((sum, count) => sum + count, 0);
    check(gone.size <= dropped, 'rule 6', `${gone.size} letters are gone, and ${dropped} counted`);
    this.book.saw('letters gave way');
    return missing.filter(({ letter }) => letter === undefined);
  }

  async finish() {
    const { fleet, sink, options } = this;
    sink.mode = 'ok';
    sink.shard = undefined;
    if (options.ending === 'stops' && !fleet.store) {
      Object.assign(sink, { takesBadItems: true, limit: Infinity });
      // The answers of the outage come first.
      await fleet.advance(200);
      return fleet.stop(DRAIN_MS);
    }
    if (options.badItems) await this.#passBadItems();
    sink.takesBadItems = true;
    await this.#healAll();
    return fleet.stop(40_000);
  }

  /** With a transport there may be nothing to compare with, since a job shows no other. */
  async #passBadItems() {
    const { fleet, book, options } = this;
    if (fleet.store) return fleet.until(10_000, () => fleet.isEmpty);
    const addsUp = options.type === 'counter' || options.merge;
    const isGood = (write) => !(addsUp ? write.ofKey : [write]).some(({ isBad }) => isBad);
    const waiting = () => book.writes.filter((write) => isGood(write) && book.isPending(write));
    const isFew = book.writes.filter(({ isBad }) => isBad).length <= 3;
    const isQuick = () => this.#isCalm && isFew && options.badItems !== 'hangs' && !options.breaker;
    // A lane cannot look at what is on disk while the items that it holds take up its memory.
    const since = this.clock.now();
    const isBlind = () =>
      options.capacity < 1000 &&
      this.clock.now() - since >= SECONDS_MS - 1 &&
      hasUnread(fleet.members[0].stats());
    const isOver = () => waiting().length === 0 || isBlind();
    if (!(await fleet.until(SECONDS_MS, isOver)) && !isQuick())
      await fleet.until(LONG_ENOUGH_MS, isOver);
    if (waiting().length > 0 && isBlind()) return book.saw('good item on disk behind bad ones');
    check(waiting().length === 0, 'rule 2', `${idsOf(waiting())} still wait behind bad items`);
    if (isQuick() && book.writes.some(({ letter }) => letter))
      book.saw('bad item found in seconds');
    return this.#probe();
  }

  /** Once the sink is mended, all arrives with nobody acting. */
  async #healAll() {
    const { fleet, book } = this;
    let letters = [];
    const overdue = () => letters.filter((row) => !this.#mayStay(row) && !this.#hasMovedOn(row));
    const isDone = async () => {
      if (!fleet.isEmpty) return false;
      letters = (await fleet.letters()).map(({ item }) => book.writesOf(item));
      return overdue().length === 0;
    };
    const isSettled = await fleet.until(LONG_ENOUGH_MS, isDone);
    check(overdue().length === 0, 'rule 5', `${idsOf(overdue().flat())} stayed parked`);
    check(isSettled, 'rule 1', 'a mended sink leaves items waiting');
    fleet.checkNoneMissing(await fleet.letters());
    const isGood = (row) => row.every(({ isBad, isStored }) => !isBad && !isStored);
    const isOutdated = (row) => book.replaces && book.isSuperseded(row[0]);
    if (letters.some((row) => isGood(row) && !isOutdated(row) && !this.#mayStay(row))) {
      book.saw('good item left a letter, since its key had moved on');
    }
    if (letters.length > 0 && !fleet.store) this.#probe();
  }

  /** A small buffer may be full of letters. A refusal comes to `onFull`. */
  #probe() {
    if (this.options.capacity < 1000) this.fleet.members[0].write({ key: 0 });
  }

  #countTry({ member, at }) {
    const { partitions = 4, groups = partitions } = this.options;
    if (member.isStopping || member.redrives + this.#givingUp > 0) this.#stall = undefined;
    const stall = (this.#stall ??= { since: at, calls: 0 });
    const forMs = at - stall.since;
    // Each time that the wait has doubled, a key's later items may be tried.
    const later = (1 + Math.log2(1 + forMs / 5000)) * Math.min(100, 3 * this.book.writes.length);
    const most = groups * (TRIES.atFirst + forMs / TRIES.everyMs) + later;
    if (++stall.calls > most) check(false, 'rule 1', `${stall.calls} calls failed in ${forMs} ms`);
    if (forMs > 600_000) this.book.saw('ten minutes waited out');
  }

  #checkCut({ id, batch, wasParked }, part) {
    // Once a batch has been cut for silence, its parts need not go twice.
    part.isLastResort = batch.isLastResort || batch.silences > 1;
    if (wasParked || this.#givingUp > 0) return;
    // A sink may say of a batch that is too large what it says in an outage.
    const isSingledOut = batch.passed >= UNTRIED.passed || batch.throttled >= UNTRIED.throttled;
    if (isSingledOut && !batch.mayBeCut) return this.book.saw('batch cut for being put off');
    check(batch.mayBeCut || batch.silences > 0, 'rule 1', `#${id}'s batch was cut for an outage`);
    const isHasty = batch.isUnanswered && !part.isLastResort && part.at - batch.at < 600_000;
    check(!isHasty, 'rule 4', `#${id}'s batch got no answer, and did not go again whole`);
    this.book.saw(batch.isUnanswered ? 'batch cut as a last resort' : 'batch cut');
  }

  /** Whether it is given up on someone's word, and so needs no evidence. */
  #isSure({ past }, member) {
    if (this.#givingUp > 0) return true;
    const hasWaiter = past?.wasAwaited || (member ? [member] : this.fleet.members).some(isAwaited);
    return past?.wasAlone && (past.why === 'fatal' || (past.why === 'data' && hasWaiter));
  }

  #examine(letters, member) {
    for (const { item, reason } of letters) {
      const row = this.book.writesOf(item);
      const [write] = row;
      const isSure = reason === 'shutdown' || this.#isSure(write, member);
      const wasAwaited = (this.book.replaces ? write.ofKey : row).some((each) => each.isAwaited);
      const isKnown = write.letter !== undefined;
      const letter = write.letter ?? {};
      letter.mayStay ||= isSure || wasAwaited;
      for (const each of row) each.letter = letter;
      if (!isSure && !isKnown) this.#checkEvidence(row);
    }
  }

  #checkEvidence(row) {
    const [{ past, inOrder }] = row;
    const name = idsOf(row);
    check(past?.alone > 0, 'rule 2', `${name} is a letter, and has never failed alone`);
    check(this.#successes > past.successes, 'rule 1', `${name} is a letter, and nothing succeeds`);
    this.book.saw(`${this.sink.isBad(row) ? 'bad' : 'good'} item made a letter on evidence`);
    // An item that a later one has passed needs no more proof.
    if (this.#hasMovedOn(row)) return;
    check(!OUTAGES.includes(past.why), 'rule 1', `${name} is blamed for an outage`);
    check(past.alone > 1, 'rule 2', `${name} is a letter after one try alone`);
    const times = this.#runs.get(inOrder) ?? this.#runs.set(inOrder, []).get(inOrder);
    times.push(this.clock.now());
    if (times.length < BRAKE.letters || this.fleet.members.some((each) => each.isStopping)) return;
    const tookMs = times.at(-1) - times.at(-BRAKE.letters);
    check(tookMs >= BRAKE.ms, 'rule 5', `a key made ${BRAKE.letters} letters in ${tookMs} ms`);
    this.book.saw('key made letter after letter');
  }

  #mayStay(row) {
    return row.some(({ letter, wasTold }) => letter?.mayStay || wasTold);
  }

  /** Whether a later item of its key has landed. An ordered lane that knows no keys is one key. */
  #hasMovedOn([write]) {
    const { type, routing, groups } = this.options;
    const partitions = this.fleet.members[0].stats().partitions.length;
    const { writes } = this.book;
    const isMixed = writes.some(({ partitionKey }) => partitionKey !== undefined);
    const hasReplays = this.fleet.store?.withReplays.has(write.partition);
    const isOneKey =
      isMixed || hasReplays || routing === 'constant' || (partitions === 1 && !routing);
    const sharesKey = (other) => {
      if (type !== 'queue') return other.ofKey === write.ofKey;
      if (groups) return other.group === write.group;
      return isOneKey
        ? other.partition === write.partition
        : routing && other.ofKey === write.ofKey;
    };
    const isLater = (other) => other.id > write.id || other.member.slot !== write.member.slot;
    return writes.some((other) => other.isStored && isLater(other) && sharesKey(other));
  }
}

function isAwaited({ isStopping, flushes, book }) {
  return isStopping || flushes > 0 || book.writes.some((write) => write.isAwaited);
}

function hasUnread({ journal }) {
  return (journal?.spilled ?? journal?.unread) > 0;
}
