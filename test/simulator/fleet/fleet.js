import { Book, idsOf } from '../audit/book.js';
import { check, checkSame } from '../model/check.js';
import { seeded } from '../world/seeded.js';
import { turn, VirtualClock } from '../world/virtual-clock.js';
import { Member } from './member.js';
import { Sink } from './sink.js';
import { Store } from './store.js';

/** A link or a disk is tried again at short intervals, which would fill a long wait with nothing new. */
const IMPAIRED_MS = 3000;

const isTaken = (write) =>
  write.isOwed || write.isAwaited || write.wasTold || write.isShipped || write.wasCalled;

/** Every write of every instance. Order is promised only among those of one writer. */
class FleetBook extends Book {
  #orders = new Map();

  /** `inOrder` holds the writes that must arrive in turn with this one, itself among them. */
  addFor(member, step, partitionKey) {
    const write = this.add(step);
    if (write === undefined) return undefined;
    const { type, routing, partitions, keys, journal } = this.options;
    const key = step.key % keys;
    const route = partitionKey ?? { key: `key ${key}`, constant: 'all' }[routing];
    const isOneLane = partitions === 1 && route === undefined && !journal;
    const ofQueue = write.group === undefined ? (isOneLane ? 'one' : route) : [write.group];
    const order = type === 'queue' ? ofQueue : key;
    const name = JSON.stringify([member.slot.index, order]);
    if (order !== undefined && !this.#orders.has(name)) this.#orders.set(name, []);
    write.inOrder = this.#orders.get(name) ?? [];
    write.inOrder.push(write);
    return Object.assign(write, { member, partitionKey, isInFirstShard: key % 2 === 0 });
  }

  /** Another writer's value counts as the later one from when the processor has had it. */
  isSuperseded(write) {
    const isLater = (other) =>
      other.inOrder === write.inOrder ? other.id > write.id && isTaken(other) : other.wasCalled;
    return this.options.type === 'map' && write.ofKey.some(isLater);
  }
}

/**
 * One to three instances of an app, their sink and, with a transport, their store. It checks what
 * holds under any rules, and tells its `judge` what happens.
 */
export class Fleet {
  clock = new VirtualClock();
  chance = seeded(1);
  /** The errors that any instance has logged. */
  log = [];
  isOver = false;
  #failure = undefined;
  /** Steps that each wait for the end of a call, and then befall the instance that made it. */
  #ambushes = [];

  constructor(library, options, script, Judge) {
    Object.assign(this, { library, options });
    this.book = new FleetBook(options);
    this.sink = new Sink(this, script);
    this.store = options.transport && new Store(this);
    this.judge = new Judge(this);
    this.slots = Array.from({ length: options.transport ? options.instances : 1 }, (_, index) => ({
      index,
      role: index === 1 && options.hasProducer ? 'producer' : 'both',
      link: { mode: 'ok' },
      disk: { records: [], lastId: 0, mode: 'ok' },
    }));
    for (const slot of this.slots) slot.member = new Member(this, slot);
  }

  get members() {
    return this.slots.map(({ member }) => member);
  }

  /** Takes the steps, mends all but the sink, and leaves the ending to the judge. */
  async play(steps) {
    try {
      for (const step of steps) {
        if (step.do === 'wait') await this.advance(step.ms);
        else if (step.do === 'turn') await turn(this, step.microtasks);
        else this.#perform(step, this.slots[(step.on ?? 0) % this.slots.length]);
      }
      this.#ambushes.length = 0;
      await this.advance(0);
      for (const slot of this.slots) {
        slot.link.mode = slot.disk.mode = 'ok';
        slot.member.buffer.resume();
      }
      this.store?.wake();
      while (this.members.some(({ isStopping }) => isStopping)) await this.advance(500);
      await this.judge.finish();
      return this.book.reached;
    } finally {
      this.isOver = true;
      for (const member of this.members) member.end();
      await this.clock.advance(Infinity, () => {});
    }
  }

  advance(ms, maxTasks) {
    return this.clock.advance(ms, this.#throwFailure, maxTasks);
  }

  /** All letters: those in the store, and those that an instance holds itself. */
  async letters() {
    const letters = this.store?.letters ?? [];
    for (const { buffer } of this.members) {
      const all = await (this.store ? buffer.engine.parked.list({}) : buffer.deadLetters());
      letters.push(...all);
    }
    return letters;
  }

  /** Whether nothing is held but letters. */
  get isEmpty() {
    const isIdle = (member) => {
      const { size, inFlight, state, journal } = member.stats();
      return size + inFlight + member.open === 0 && state !== 'starting' && !journal?.replaying;
    };
    return !this.store?.backlog && this.members.every(isIdle);
  }

  /** Lets time pass, in growing steps, until `isDone()`. Returns false if `limitMs` is not enough. */
  async until(limitMs, isDone) {
    const end = this.clock.now() + limitMs;
    for (let ms = 250; this.clock.now() < end; ms *= 1.5) {
      await this.advance(Math.min(ms, end - this.clock.now()));
      if (await isDone()) return true;
    }
    return false;
  }

  /** Stops every instance, and checks that each write is stored, a letter, or known to be lost. */
  async stop(timeoutMs) {
    for (const member of this.members) member.stop(timeoutMs);
    await this.until(timeoutMs + 20_000, () => this.members.every(({ open }) => open === 0));
    for (const member of this.members) {
      checkSame(member.open, 0, 'promises', 'the number that never settled');
      checkSame(member.stats().state, 'stopped', 'stop', 'the state');
      checkSame(member.stopped.undelivered.length, 0, 'liveness', 'the number that a stop gave up');
    }
    const local = this.members.flatMap(({ stopped }) => stopped.letters);
    this.checkNoneMissing([...local, ...(this.store?.letters ?? [])]);
  }

  checkNoneMissing(letters) {
    const absent = this.book.missing(letters);
    const missing = this.judge.excuse?.(absent) ?? absent;
    check(missing.length === 0, 'nothing vanishes', `${idsOf(missing)} never arrived`);
  }

  beginCall(call) {
    const laneOf = ({ group, partition }) => (this.store ? partition : (group ?? partition));
    for (const { calls } of this.members) {
      const isTaken = calls.size > 0 && [...calls.values()].some((c) => laneOf(c) === laneOf(call));
      check(!isTaken, 'one call', 'a lane has two calls at once');
    }
    const holder = this.store?.partitions[call.partition].holder;
    const mayCall = !this.store || (holder?.isHeld && holder.session.member === call.member);
    check(mayCall, 'one call', 'an instance has called without the lease');
    for (const write of call.writes) {
      check(write.group === call.group, 'one group', 'an item came in a batch of another group');
      write.wasCalled = true;
      write.partition = call.partition;
    }
    call.at = this.clock.now();
    this.judge.onCall(call);
    this.sink.answer(call);
  }

  endCall(call) {
    if (call.isHeard && call.failures && !this.store) {
      const isAnswered = call.error === undefined || call.error.failures !== undefined;
      const rows = isAnswered ? call.rows.filter((_, at) => !call.failures.has(at)) : [];
      for (const row of rows) for (const write of row) write.isAcknowledged = true;
    }
    this.judge.onAnswer(call);
    if (this.#ambushes.length > 0) void this.#spring(this.#ambushes.shift(), call.member);
  }

  noteStored(write, call) {
    const { id, inOrder } = write;
    check(!write.isRefused, 'exactly once', `#${id} was refused, and arrived`);
    // To write a Map's value twice does no harm. A letter that is stored all the same gets a new id.
    const mayRepeat = this.book.replaces || (write.isRedriven && write.wasBlamed);
    check(mayRepeat || !write.isStored, 'exactly once', `#${id} was stored twice`);
    const later = inOrder.filter((other) => other.isStored && other.id > id);
    if (later.length > 0 && !this.judge.wasPassedUnheard?.(write, later)) {
      const mayBeLate = write.mayBeLate || write.isRedriven || this.judge.mayBeLate(write, later);
      const isInOrder = mayBeLate && !this.book.replaces;
      check(isInOrder, 'order', `#${id} arrived after the later ${idsOf(later)}`);
    }
    this.judge.onStored?.(write, call);
    write.isStored = true;
    if (write.wasParked && !write.isRedriven) this.book.saw('letter healed by itself');
  }

  noteShipped(items) {
    for (const item of items) for (const write of this.book.writesOf(item)) write.isShipped = true;
  }

  /** The store knows that the sink has these. */
  noteFinished(items) {
    for (const item of items) for (const w of this.book.writesOf(item)) w.isAcknowledged = true;
  }

  /** The store keeps these letters, though its reply may be lost and nobody told. */
  noteParked(letters, line) {
    this.#markParked(letters);
    this.judge.onParked?.(letters, line);
  }

  noteLetters(letters, member) {
    this.judge.onLetters(letters, member);
    this.#markParked(letters);
    this.book.saw(`${letters[0].reason} letters`);
  }

  /** Something has happened that makes an instance forget how a batch has fared. */
  disturb() {
    this.judge.onDisturbance?.();
  }

  /** A buffer survives whatever a callback throws, so a violation is kept to be thrown later. */
  guard(work) {
    if (this.isOver || this.#failure) return undefined;
    try {
      return work();
    } catch (error) {
      return this.fail(error);
    }
  }

  fail(error) {
    if (!this.isOver) this.#failure ??= error;
  }

  #throwFailure = () => {
    if (this.#failure) throw this.#failure;
  };

  #markParked(letters) {
    const isRedriving = this.members.some(({ redrives }) => redrives > 0);
    for (const { item, reason } of letters) {
      for (const write of this.book.writesOf(item)) {
        write.wasParked = true;
        write.wasBlamed ||= reason === 'nonRetryable';
        write.isRedriven ||= isRedriving;
      }
    }
  }

  async #spring({ microtasks, step }, member) {
    for (let n = 0; n <= microtasks; n++) await undefined;
    if (!member.isOver) this.guard(() => this.#perform(step, member.slot));
  }

  #impair(device, mode) {
    device.mode = mode;
    this.store?.wake();
    if (mode !== 'ok') this.clock.after(IMPAIRED_MS, () => this.#impair(device, 'ok'));
  }

  #perform(step, slot) {
    const { member } = slot;
    const { store, sink } = this;
    const startAgain = () => {
      member.end();
      this.disturb();
      slot.member = new Member(this, slot);
    };
    switch (step.do) {
      case 'write':
        return member.write(step);
      case 'writeAll':
        return step.writes.forEach((each) => member.write(each));
      case 'flush':
      case 'redrive':
        return member[step.do]();
      case 'pause':
      case 'resume':
        member.buffer[step.do]();
        return store?.wake();
      case 'ambush':
        return this.#ambushes.push(step);
      case 'sink':
        return void (sink.mode = step.mode);
      case 'shard':
        return void (sink.shard = step.mode);
      case 'disk':
      case 'link':
        return this.#impair(slot[step.do], step.mode);
      case 'loseLeases':
        if (store && member.calls.size > 0) this.book.saw('lease lost in a call');
        return member.session?.loseLeases();
      case 'crash':
        return (store || member.journal) && startAgain();
      case 'restart':
        return member.isStopping || member.stop(step.timeoutMs, startAgain);
      default:
        return this.judge[step.do](step, member);
    }
  }
}
