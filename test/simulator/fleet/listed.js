import { idsOf } from '../audit/book.js';
import { maxDelayOf } from '../audit/options.js';
import { maybe, scenariosOf, seldom } from '../draw.js';
import { check } from '../model/check.js';
import { Fleet } from './fleet.js';
import { options, reconcile, stepsOf } from './scenario.js';

const WEEK_MS = 7 * 24 * 3_600_000;
/** How long a healthy sink is given. Behind a bad batch, each other one takes ten minutes. */
const LONG_ENOUGH_MS = { clean: 1_500_000, withBadItems: 200_000_000 };
/** A breaker counts the failures of a window that is longer than this. */
const WINDOW_MS = 900;

const SINK = ['ok', 'ok', 'late', 'outage', 'outage', 'bug', 'hangs', 'losesReply', 'losesReply'];
SINK.push('tooLate', 'fatal', 'partial', 'takesOne', 'busy');

export const scenarios = scenariosOf(
  {
    ...options,
    transport: [true],
    partitions: [1, 2, 3],
    intervalMs: [10, 0, 50],
    batchSize: [undefined, undefined, 1, 2, 3],
    capacity: [1000, 1000, 1000, 6],
    attempts: [undefined, 1, 1, 2, 3],
    autoRedrive: [undefined, true, true, true, false],
    maxDelayMs: [20, 1500],
    isolate: maybe(true),
    badItems: seldom('data', 'data', 'fatal'),
    breaker: maybe(1, 2, 3),
    cooldownMs: [70, 60_000],
  },
  SINK,
  (chance, drawn) =>
    stepsOf(chance, drawn, [
      [5, () => ({ do: 'sink', mode: chance.pick('outage', 'outage', 'ok', 'fatal', undefined) })],
      [1, () => ({ do: 'shard', mode: chance.pick('outage', undefined) })],
      [0.5, () => ({ do: 'age' })],
    ]),
  40,
);

/** Plays a scenario with a transport, and without `auto`. Returns the states that it reached. */
export function runListed(library, { options: drawn, sink, steps }) {
  return new Fleet(library, reconcile(drawn), sink, ListedJudge).play(steps);
}

/** Holds a transport to what the manual says of attempts, parked batches and breakers in memory. */
class ListedJudge {
  /** For each instance and group: when its calls failed since the last that did not. */
  #failures = new Map();
  #hasEndedTries = false;

  constructor(fleet) {
    const { book, options, clock, sink } = fleet;
    Object.assign(this, { fleet, book, options, clock, sink });
    const { attempts, autoRedrive, isolate, type, routing, groups, partitions } = options;
    const delays = { initialDelayMs: 5, maxDelayMs: maxDelayOf(options) };
    this.bufferOptions = { retry: { attempts, autoRedrive, isolate, ...delays } };
    const promisesOrder = type === 'queue' && (routing || groups || partitions === 1);
    this.keepsOrder = promisesOrder && autoRedrive !== true;
  }

  /** A step: a week passes for what is parked, and is not in a try. */
  age() {
    for (const record of this.fleet.store.parked) {
      if (record.holder?.isHeld) continue;
      record.at -= WEEK_MS;
      const letters = record.cells.map(({ payload }) => ({ item: JSON.parse(payload) }));
      for (const write of this.book.writesOfLetters(letters))
        write.needsPerson = write.isOld = true;
    }
  }

  onCall(call) {
    const { breaker, cooldownMs } = this.options;
    if (call.trigger === 'redrive') {
      const late = call.writes.find((write) => write.isOld && !write.isRedriven);
      check(!late, 'seven days', `#${late?.id} is still tried`);
      check(this.book.heals, 'parked', 'a batch is tried though autoRedrive is off');
    }
    // Where calls run side by side, a breaker heeds only those that began in its present state.
    const isAlone = call.group !== undefined || this.options.partitions === 1;
    if (!breaker || !isAlone || call.member.isStopping) return;
    const times = this.#failuresOf(call);
    const isOpen = times.at(-1) - times.at(-breaker) < WINDOW_MS;
    if (isOpen && call.group !== undefined) this.book.saw("group's breaker opened");
    const isEarly = isOpen && call.at < times.at(-1) + cooldownMs - 1e-6;
    check(!isEarly, 'breaker', `a call followed ${breaker} failures before the cooldown was over`);
  }

  onAnswer(call) {
    const { why, failures, isHeard, writes, rows, member } = call;
    const isLost = !isHeard && this.clock.now() < call.at + 100 - 1e-6;
    const isHopeless = (each) => each === 'fatal' || (each === 'data' && this.options.isolate);
    const isPartial = isHeard && call.error?.failures !== undefined;
    const hasSettled =
      isPartial && (failures.size < rows.length || [...failures.values()].some(isHopeless));
    for (const write of writes) write.attempts = hasSettled ? 0 : (write.attempts ?? 0) + 1;
    if (why === 'fatal' && (!this.options.isolate || rows.length === 1)) {
      for (const write of writes) write.wasRejected = true;
    }
    const times = this.#failuresOf(call);
    const isOutage = !isHeard || (why !== undefined && why !== 'busy' && !isHopeless(why));
    if (!isOutage || isLost || member.isStopping) times.length = 0;
    else if (call.trigger !== 'redrive') times.push(this.clock.now());
    if (this.keepsOrder && failures) this.#noteOvertaken(call);
  }

  onLetters(letters) {
    const { attempts = 10 } = this.options;
    if (letters[0].reason !== 'exhausted') return;
    const early = this.book.writesOfLetters(letters).find((write) => !(write.attempts >= attempts));
    check(!early, 'attempts', `#${early?.id} was given up after ${early?.attempts} failures`);
  }

  onHandler(letters) {
    for (const write of this.book.writesOfLetters(letters)) write.offeredAs = letters[0].reason;
  }

  onParked(letters, line) {
    const writes = this.book.writesOfLetters(letters);
    const unseen = this.options.handler && writes.find((w) => w.offeredAs !== letters[0].reason);
    check(!unseen, 'handler', `#${unseen?.id} was parked, and not offered to the handler`);
    if (line !== undefined || !writes.some((write) => write.isOld && !write.isRedriven)) return;
    this.#hasEndedTries = true;
    this.book.saw('seven days of tries ended');
  }

  /** Only a parked batch may be passed, and in an ordered Queue only if the store never learnt of it. */
  mayBeLate(write, later) {
    return write.wasParked && !(this.keepsOrder && later.some((other) => other.isAcknowledged));
  }

  /** A healthy sink gets all that it would take with no person's help, and the rest at a redrive. */
  async finish() {
    const { fleet, book, sink, options } = this;
    sink.mode = 'ok';
    sink.shard = undefined;
    await this.#settle((letters) => book.overdue(letters), 'stayed parked by a healthy sink');
    sink.takesBadItems = true;
    const isRedrivable = ({ item }) =>
      !(options.merge && book.writesOf(item).some((write) => book.isSuperseded(write)));
    const redrive = (letters) => {
      const left = letters.filter(isRedrivable);
      if (left.length > 0) for (const member of fleet.members) member.redrive();
      return left;
    };
    if (redrive(await fleet.letters()).length > 0) await this.#settle(redrive, 'outlast redrives');
    await fleet.stop(40_000);
    const isLogged = fleet.log.some((line) => line.includes('no longer retries'));
    check(isLogged || !this.#hasEndedTries, 'seven days', 'the tries ended with no log line');
  }

  onDisturbance() {
    // A lease may be lost between a call's end and its breaker's hearing of it.
    this.#failures.clear();
    // A line that the log was holding back ends with its process.
    if (this.fleet.members.some(({ isOver }) => isOver)) this.#hasEndedTries = false;
  }

  async #settle(overdue, fate) {
    const { fleet, book, options } = this;
    const limitMs = LONG_ENOUGH_MS[options.badItems ? 'withBadItems' : 'clean'];
    let left = [];
    const isDone = async () =>
      fleet.isEmpty && (left = overdue(await fleet.letters())).length === 0;
    const isSettled = await fleet.until(limitMs, isDone);
    check(left.length === 0, 'liveness', `${idsOf(book.writesOfLetters(left))} ${fate}`);
    check(isSettled, 'liveness', 'a healthy sink leaves items waiting');
    fleet.checkNoneMissing(await fleet.letters());
  }

  #failuresOf({ member, group }) {
    if (!this.#failures.has(member)) this.#failures.set(member, new Map());
    const ofMember = this.#failures.get(member);
    return ofMember.get(group) ?? ofMember.set(group, []).get(group);
  }

  /** What is parked ahead of a batch that lands stays parked, to keep the order. */
  #noteOvertaken({ id, partition, group, trigger }) {
    const line = this.fleet.store.inOrder(partition, group);
    const end = trigger === 'redrive' ? line.findIndex((record) => record.id === id) : line.length;
    for (const { cells } of line.slice(0, Math.max(0, end))) {
      for (const { payload } of cells)
        this.book.writesOf(JSON.parse(payload))[0].needsPerson = true;
    }
  }
}
