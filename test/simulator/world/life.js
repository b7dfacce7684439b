import { check, checkSame, remove } from '../model/check.js';
import { Deliveries } from '../model/deliveries.js';
import { Durability } from '../model/durability.js';
import { Model } from '../model/model.js';
import { Observer } from '../model/observer.js';
import { Writes } from '../model/writes.js';
import { bufferOptions, CLASSES } from './buffer-options.js';
import { controlSteps } from './control-steps.js';
import { codec, MemoryJournal } from './memory-journal.js';
import { Promises } from './promises.js';
import { Sink } from './sink.js';
import { STIRRED, VirtualClock } from './virtual-clock.js';
import { writeSteps } from './write-steps.js';

const STEPS = { ...writeSteps, ...controlSteps };

/** One buffer from its start to its stop or crash, with its model and its surroundings. */
export class Life {
  clock = new VirtualClock();
  promises = new Promises(this);
  aborter = new AbortController();
  /** Steps to take from inside a callback, each once. */
  reactions = [];
  /** What the admission limiter answered, and what was dropped, in the write in progress. */
  admissions = [];
  drops = [];
  /** The waiting writers that the write in progress may let in. The model follows them as one. */
  ahead = [];
  /** The task in which the breaker opened, while it is open. */
  openedAt = undefined;
  isOver = false;
  #failure = undefined;
  #stopHearing = undefined;

  constructor(library, options, script, history) {
    this.library = library;
    this.model = new Model(options, this.clock, history);
    this.writes = new Writes(this.model);
    this.deliveries = new Deliveries(this.model);
    this.observer = new Observer(this);
    this.sink = new Sink(this, script);
    if (options.journal) this.#openJournal(history.disk);
    this.buffer = new library[CLASSES[options.type]](bufferOptions(this, options));
    this.clock.afterCallback = () =>
      this.model.line.length > 0 && this.#guard(() => this.observe());
    this.#listen();
    if (options.journal) this.#observeBeforeRedrives();
  }

  perform(step) {
    this.observe();
    // Whatever listens to writes takes them off their shortest path, so it is not always there.
    const { model, reactions } = this;
    const mayWait = model.line.length > 0 || step.do === 'writeAsync';
    if (model.options.hearsWrites || mayWait || reactions.some(({ on }) => on === 'write')) {
      this.#stopHearing ??= this.buffer.on('write', ({ item }) => {
        const id = Number(String(item.value?.id).split('+').at(-1));
        const waiter = this.ahead.find(({ write }) => write.value.id === id);
        if (waiter) waiter.wasHeard = true;
        else this.callback('write', () => this.observe());
      });
    } else {
      this.#stopHearing = this.#stopHearing?.();
    }
    STEPS[step.do](this, step);
    this.observe();
  }

  observe() {
    if (this.#failure) throw this.#failure;
    const stats = this.buffer.stats();
    this.model.isStalled = this.buffer.engine.ledger.stalled.records > 0;
    this.observer.observe(stats);
    return stats;
  }

  /** Looks just before each step of an async call made next, which may hide that a run began. */
  async observeAhead() {
    for (let reactions = 0; reactions < 6; reactions++) {
      await undefined;
      this.#guard(() => this.observe());
    }
  }

  /** Runs the model's side of a callback, then any step that waits for it. */
  callback(hook, before, after) {
    this.#guard(() => {
      if (before() === false) return;
      const reaction = this.reactions.find(({ on }) => on === hook);
      if (reaction) {
        remove(this.reactions, reaction);
        this.model.saw(`call back from ${hook}`);
        this.perform(reaction.step);
      }
      after?.();
    });
  }

  advance(ms, maxTasks) {
    return this.clock.advance(ms, (isAtRest) => this.#inspect(isAtRest), maxTasks);
  }

  /** Cuts the buffer off from the disk and the model, and lets go of all it holds. */
  async end() {
    this.isOver = true;
    this.journal?.crash();
    this.sink.heal();
    void this.buffer.stop({ timeoutMs: 0 });
    await this.clock.advance(Infinity, () => {});
  }

  #inspect(isAtRest) {
    const { model, clock, buffer } = this;
    const { openedAt } = this;
    const stats = this.observe();
    // A breaker may change state as it is asked, which wakes its waiters and its listeners.
    if (this.openedAt !== openedAt) return STIRRED;
    if (!isAtRest) return;
    this.observer.checkRest(stats);
    this.promises.checkRest(clock.now());
    this.sink.checkRest(clock.now());
    const waiting = model.lanes.flatMap((lane) => lane.waiting);
    checkSame(model.printItems(buffer.dump()), model.print(waiting), 'contents', 'what waits');
    const isIdle = model.live.length + this.promises.open.size === 0 && !stats.journal?.replaying;
    if (isIdle || stats.state === 'stopped')
      checkSame(clock.bufferTimers, 0, 'timers', 'timers left');
  }

  /** The buffer survives whatever a callback throws, so a violation is kept to be thrown later. */
  #guard(work) {
    if (this.isOver || this.#failure) return;
    try {
      work();
    } catch (error) {
      this.#failure ??= error;
    }
  }

  #listen() {
    const { buffer, sink, deliveries, model } = this;
    const on = (name, before, after) =>
      buffer.on(name, (event) =>
        this.callback(name, () => (this.observe(), before?.(event)), after && (() => after(event))),
      );
    buffer.on('processing:start', ({ attempt }) => attempt > 1 && model.counts.retries++);
    on('processing:start', (event) => sink.begin(event));
    on('processing:stop', (event) => sink.end(event, true));
    on('processing:exception', (event) => sink.end(event, false));
    on('processing:failed', undefined, (event) => deliveries.giveUp(event));
    on('breaker', ({ state }) => {
      this.openedAt = state === 'open' ? this.clock.tasks : undefined;
      model.saw(`breaker ${state}`);
    });
    buffer.on('deadLetter', ({ letters }) => {
      this.observer.letters = letters;
      this.callback('deadLetter', () => this.observe());
    });
    // The model can follow a write only once it has heard of all its drops.
    buffer.on('drop', (event) =>
      this.callback('drop', () => {
        const heard = model.counts.dropped + this.drops.push(event);
        return heard === buffer.stats().dropped && this.observe();
      }),
    );
  }

  /** A redrive waits for the replay, and its writes would hide the zero totals that left meanwhile. */
  #observeBeforeRedrives() {
    const { redrive } = this.buffer.engine;
    const run = redrive.run.bind(redrive);
    redrive.run = (rewrite) => {
      this.#guard(() => this.observe());
      return run(rewrite);
    };
  }

  #openJournal(disk) {
    const durability = (this.durability = new Durability(this.model, disk));
    this.journal = new MemoryJournal(disk, this.model.lanes.length, this.clock, {
      opened: (parked) => (this.observer.opening = () => durability.restoreParked(parked)),
      read: (page) => {
        this.model.isReplayShared = this.buffer.engine.lanes.cursor.isShared;
        this.observer.loading = () => durability.restore(page);
      },
      sifted: (record) => this.#guard(() => durability.dropStale(record)),
      mayFailRead: () => !['starting', 'stopping', 'stopped'].includes(this.buffer.stats().state),
      committing: (records) => this.#guard(() => durability.checkCommit(records, codec.decode)),
      expect: (holds, detail) => this.#guard(() => check(holds, 'journal', detail)),
    });
  }
}
