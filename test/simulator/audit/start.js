import { check, checkSame, remove } from '../model/check.js';
import { CLASSES } from '../world/buffer-options.js';
import { MemoryJournal } from '../world/memory-journal.js';
import { VirtualClock } from '../world/virtual-clock.js';
import { Calls } from './calls.js';
import { Groups } from './groups.js';
import { bufferOptions } from './options.js';
import { Shared } from './shared.js';
import { steps } from './steps.js';

const ignore = () => {};
/** Longer than a journal reads, and than the wait after a call that took some of its items. */
const ATTEMPT_MS = 100;

/** One buffer from its start to its stop or crash, seen only as its user and its sink see it. */
export class Start {
  clock = new VirtualClock();
  /** Steps to take from inside a callback, each once. */
  reactions = [];
  /** How many promises, and how many calls of these two kinds, have not ended. */
  open = 0;
  redrives = 0;
  clears = 0;
  /** How many flushes until 'attempted', and writes with no time limit, have not ended. */
  attempts = 0;
  endless = 0;
  isPaused = false;
  isStopping = false;
  stopped = undefined;
  /** Since when a flush until 'attempted' has had nothing to wait for. */
  #attemptIdleSince = undefined;
  #hasDiskFailed = false;
  #isOver = false;
  #failure = undefined;

  constructor({ library, book, database, disk }, options) {
    Object.assign(this, { library, book, database, options });
    this.shared = new Shared(library, this.clock, options);
    this.calls = new Calls(this, options);
    if (options.groups) this.groups = new Groups(this);
    const isLimited = options.capacityBytes ?? options.groupCapacity ?? options.maxGroups;
    /** Whether nothing has happened that may cut a batch short. */
    this.isCalm = book.life === 0 && options.capacity === 1000 && !isLimited;
    if (options.journal) this.#openJournal(disk);
    this.buffer = new library[CLASSES[options.type]]({
      ...bufferOptions(this, options),
      processor: (items, context) => this.#process(items, context),
      onDeadLetter: options.handler && ((letters) => this.#handle(letters)),
    });
    this.#listen();
  }

  /** After a failed commit, a lane may sleep on though the disk is back. */
  get mayWaitForDisk() {
    return this.#hasDiskFailed || this.journal?.synced !== this.journal?.changes;
  }

  perform(step) {
    if (['flush', 'clear', 'stop'].includes(step.do)) this.isCalm = false;
    steps[step.do](this, step);
  }

  follow(promise, onValue = ignore, onError = ignore) {
    this.open++;
    const end = (work) => (result) => this.#guard(() => (this.open--, work(result)));
    promise.then(end(onValue), end(onError));
  }

  advance(ms, maxTasks) {
    const inspect = (isAtRest) => {
      if (this.#failure) throw this.#failure;
      if (this.journal?.failure) this.#hasDiskFailed = true;
      if (isAtRest) this.#checkRest();
    };
    return this.clock.advance(ms, inspect, maxTasks);
  }

  /** The buffer's figures, which have to add up. */
  stats() {
    const stats = this.buffer.stats();
    const { size, inFlight, processed, merged, removed, dropped, deadLettered } = stats;
    const accounted = size + inFlight + processed + merged + removed + dropped + deadLettered;
    checkSame(accounted, stats.written, 'ledger', 'the sum of all fates');
    return stats;
  }

  /** Cuts the buffer off, and lets go of all it holds. What was not synced is no longer owed. */
  async end() {
    const { book, journal } = this;
    this.#isOver = true;
    journal?.crash();
    for (const write of book.writes) {
      if (write.life === book.life && write.changes > journal?.synced) write.isOwed = false;
    }
    void this.buffer.stop({ timeoutMs: 0 });
    await this.clock.advance(Infinity, ignore);
  }

  #checkRest() {
    if (this.#isOver) return;
    const { shared, calls, clock } = this;
    shared.checkRest();
    calls.noteRest();
    this.groups?.checkRest();
    const isBusy =
      calls.count + shared.unfinished > 0 || this.mayWaitForDisk || this.options.rateLimit;
    const isIdle = this.attempts > 0 && !isBusy && !this.isPaused && !this.isStopping;
    const since = this.#attemptIdleSince;
    const isLate = clock.now() - since > ATTEMPT_MS;
    check(!isLate, 'attempted', 'a flush waited with no call to wait for');
    this.#attemptIdleSince = isIdle ? (since ?? clock.now()) : undefined;
  }

  #process(items, context) {
    const answer = this.#guard(() => this.calls.begin(items, context));
    if (answer === undefined) return undefined;
    this.#attemptIdleSince = undefined;
    this.#react('processor');
    const end = () => {
      answer.isOver = true;
      answer.onOver?.();
      if (answer.error) throw answer.error;
      return answer.results;
    };
    if (answer.delayMs === undefined) return end();
    const wait = (resolve) =>
      answer.delayMs ? this.clock.after(answer.delayMs, resolve) : resolve();
    return new Promise(wait).then(end);
  }

  #handle(letters) {
    if (this.options.handler === 'throws') throw new Error('handler down');
    this.#guard(() => this.book.announce(this.book.writesOfLetters(letters)));
  }

  #noteLetters(letters) {
    const { book } = this;
    const writes = book.writesOfLetters(letters);
    // A writer that is told of the failure may send its item again, so no try may follow.
    const isAwaited = (write) => (book.replaces ? write.ofKey : [write]).some((w) => w.isAwaited);
    if (writes.some(isAwaited)) for (const write of writes) write.needsPerson = true;
    this.calls.noteParked(letters, this.options.partitions);
    if (this.redrives > 0) for (const write of writes) write.isRedriven = true;
    if (this.clears > 0) book.announce(writes);
    book.saw(`${letters[0].reason} letters`);
  }

  #listen() {
    const { buffer, book, calls } = this;
    const on = (name, listener) =>
      buffer.on(name, (event) => (this.#guard(() => listener(event)), this.#react(name)));
    on('processing:stop', (event) => calls.end(event));
    on('processing:exception', (event) => calls.end(event));
    on('deadLetter', ({ letters }) => this.#noteLetters(letters));
    on('breaker', ({ state, group }) =>
      book.saw(`${group ? "group's" : this.shared.breaker ? 'shared' : 'own'} breaker ${state}`),
    );
    on('drop', ({ item, reason }) => {
      const writes = book.writesOf(item);
      // A new write is announced as it would have stood, with what waits under its key.
      if (reason === 'dropNewest') writes.at(-1).isRefused = true;
      book.announce(reason === 'dropNewest' ? writes.slice(-1) : writes);
    });
  }

  #react(hook) {
    const reaction = this.reactions.find(({ on }) => on === hook);
    if (reaction === undefined) return;
    remove(this.reactions, reaction);
    this.#guard(() => this.perform(reaction.step));
  }

  /** The buffer survives whatever a callback throws, so a violation is kept to be thrown later. */
  #guard(work) {
    if (this.#isOver || this.#failure) return undefined;
    try {
      return work();
    } catch (error) {
      return void (this.#failure ??= error);
    }
  }

  #openJournal(disk) {
    const { partitions } = this.options;
    const letterOf = ({ payload, parking }) => ({ ...parking, item: JSON.parse(payload) });
    this.journal = new MemoryJournal(disk, partitions, this.clock, {
      opened: (parked) => this.calls.noteParked(parked.map(letterOf), partitions),
      ...{ read: ignore, sifted: ignore, committing: ignore, mayFailRead: () => false },
      expect: (holds, detail) => this.#guard(() => check(holds, 'journal', detail)),
    });
  }
}
