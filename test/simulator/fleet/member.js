import { check, checkSame } from '../model/check.js';
import { mergeValues } from '../model/kinds.js';
import { CLASSES } from '../world/buffer-options.js';
import { codec, MemoryJournal } from '../world/memory-journal.js';
import { TIMEOUT_MS } from './sink.js';

const ignore = () => {};
const METHODS = { queue: 'push', map: 'put', counter: 'increment' };
const REFUSALS = ['FULL', 'CLOSED', 'TIMEOUT'].map((code) => `BUFFER_${code}`);

/** One instance of an app, from its start to its stop or crash. Its `slot` outlives it. */
export class Member {
  isStopping = false;
  isOver = false;
  /** How many promises, and how many flushes and redrives, have not ended. */
  open = 0;
  flushes = 0;
  redrives = 0;
  /** The calls in progress, by id. */
  calls = new Map();

  constructor(fleet, slot) {
    const { library, book, options } = fleet;
    Object.assign(this, { fleet, slot, book, options });
    const buffer = (this.buffer = new library[CLASSES[options.type]](this.#bufferOptions()));
    const on = (name, listener) => buffer.on(name, (event) => this.#guard(() => listener(event)));
    on('processing:stop', (event) => this.#endCall(event));
    on('processing:exception', (event) => this.#endCall(event));
    on('deadLetter', ({ letters, parked }) => {
      if (parked) fleet.noteLetters(letters, this);
    });
  }

  follow(promise, onValue = ignore, onError = ignore) {
    this.open++;
    const end = (work) => (result) => this.#guard(() => (this.open--, work(result)));
    promise.then(end(onValue), end(onError));
  }

  /** The buffer's figures, which have to add up. */
  stats() {
    const stats = this.buffer.stats();
    const { size, inFlight, processed, merged, removed, dropped, deadLettered } = stats;
    const accounted = size + inFlight + processed + merged + removed + dropped + deadLettered;
    checkSame(accounted, stats.written, 'ledger', 'the sum of all fates');
    return stats;
  }

  write(step) {
    const { type, groups } = this.options;
    const partitionKey = type === 'queue' && !groups ? step.partitionKey : undefined;
    const write = this.book.addFor(this, step, partitionKey);
    if (write === undefined) return undefined;
    const args = type === 'queue' ? [write.value] : [write.key, write.value];
    if (step.until !== undefined) return this.#await(write, args, partitionKey, step.until);
    try {
      this.buffer[METHODS[type]](
        ...args,
        partitionKey === undefined ? undefined : { partitionKey },
      );
      this.#owe(write);
    } catch (error) {
      this.#refuse(write, error);
      if (error.code === 'BUFFER_FULL') this.fleet.judge.onFull?.(this);
    }
    return write;
  }

  flush() {
    const end = () => this.flushes--;
    this.flushes++;
    this.follow(this.buffer.flush(), end, end);
  }

  redrive() {
    const end = () => this.redrives--;
    this.redrives++;
    for (const write of this.book.writes) if (write.wasParked) write.isRedriven = true;
    this.follow(this.buffer.redrive(), end, end);
  }

  /** What only its memory holds at the end is lost, and the user has been told. */
  stop(timeoutMs, then = ignore) {
    const { book, buffer, journal } = this;
    this.isStopping = true;
    this.follow(buffer.stop({ timeoutMs }), (result) => {
      this.follow(buffer.deadLetters(), (letters) => {
        this.stopped = { ...result, letters };
        if (!journal || journal.synced < journal.changes) {
          book.announce(book.writesOfLetters(letters));
        }
        then();
      });
    });
  }

  /** Cuts the buffer off, and lets go of all it holds. What was not safe is no longer owed. */
  end() {
    const { book, journal } = this;
    if (this.isOver) return;
    for (const write of this.stopped ? [] : book.writes) {
      if (write.member !== this || write.isShipped) continue;
      if (!(write.changes <= journal?.synced)) write.isOwed = false;
    }
    this.isOver = true;
    this.calls.clear();
    journal?.crash();
    this.session?.loseLeases();
    void this.buffer.stop({ timeoutMs: 0 });
  }

  #await(write, args, partitionKey, wanted) {
    const { type, transport, journal } = this.options;
    const isOffered = wanted === 'durable' ? transport || journal : !transport;
    const until = isOffered ? wanted : 'accepted';
    write.isAwaited = until === 'processed';
    const promise = this.buffer[`${METHODS[type]}Async`](...args, { partitionKey, until });
    this.follow(
      promise,
      () => {
        write.isAwaited = false;
        this.#owe(write);
        if (until === 'durable') write.changes = 0;
        const isKept = write.isShipped || write.isStored || this.book.isSuperseded(write);
        const mustBeKept = until === 'processed' || (until === 'durable' && !journal);
        check(isKept || !mustBeKept, 'writes', `#${write.id} resolved before it was ${until}`);
      },
      (error) => {
        write.isAwaited = false;
        const isUnsure =
          until !== 'accepted' && (error.maybeDelivered ?? error.code !== 'BUFFER_FULL');
        if (error.code === 'BUFFER_ITEM_NOT_PROCESSED') write.wasTold = true;
        else if (!isUnsure) this.#refuse(write, error);
      },
    );
    return write;
  }

  #owe(write) {
    write.isOwed = true;
    write.changes = this.journal?.changes;
  }

  #refuse(write, error) {
    check(REFUSALS.includes(error.code), 'writes', `a write failed with ${error.code}`);
    check(!write.isStored, 'exactly once', `#${write.id} arrived, and was refused`);
    write.isRefused = true;
  }

  #process(items, { id, partOf, partition, group, trigger }) {
    const { fleet, book } = this;
    const call = this.#guard(() => {
      const rows = items.map((item) => book.writesOf(item));
      const writes = rows.flat();
      const begun = { member: this, id, partOf, partition, group, trigger, rows, writes };
      fleet.beginCall(begun);
      this.calls.set(id, begun);
      return begun;
    });
    const end = () => {
      if (call?.error !== undefined) throw call.error;
    };
    if (call?.delayMs === undefined) return end();
    return new Promise((resolve) => fleet.clock.after(call.delayMs, resolve)).then(end);
  }

  #endCall({ id, error }) {
    const call = this.calls.get(id);
    this.calls.delete(id);
    /** Whether the buffer has had the sink's own answer. */
    call.isHeard = error === call.error;
    this.fleet.endCall(call);
  }

  #handle(letters) {
    const { handler } = this.options;
    const isTaken =
      handler === 'takes' || (handler === 'picky' && letters[0].reason !== 'exhausted');
    this.#guard(() => {
      this.fleet.judge.onHandler?.(letters, this);
      if (!isTaken) return;
      this.fleet.noteLetters(letters, this);
      this.book.announce(this.book.writesOfLetters(letters));
      this.book.saw(`${letters[0].reason} letters handled`);
    });
    if (!isTaken) throw new Error('not taken');
  }

  #guard(work) {
    return this.isOver ? undefined : this.fleet.guard(work);
  }

  #bufferOptions() {
    const { fleet, options, book, slot } = this;
    const { type, partitions, capacity, concurrency, breaker, cooldownMs } = options;
    const keyOf = (subject) => (type === 'queue' ? subject.key : subject);
    const log = (line) => this.#guard(() => fleet.log.push(line));
    return {
      ...fleet.judge.bufferOptions,
      partitions,
      capacity,
      concurrency,
      clock: fleet.clock,
      random: fleet.chance.random,
      logger: { warn: ignore, error: log },
      processingIntervalMs: options.intervalMs,
      processingBatchSize: options.batchSize,
      processingTimeoutMs: TIMEOUT_MS,
      processor: (items, context) => this.#process(items, context),
      onDeadLetter: options.handler && ((letters) => this.#handle(letters)),
      groupBy: options.groups && ((subject) => book.groupOf(keyOf(subject))),
      partitionKey: { key: keyOf, constant: 'all' }[options.routing],
      circuitBreaker: breaker && { breakThreshold: breaker, cooldownTimeMs: cooldownMs },
      journal: options.journal && {
        codec,
        spill: type === 'queue' && options.spill,
        open: (host) => this.#openJournal(host),
      },
      transport: fleet.store?.transportFor(this, slot.role),
      ...(type === 'queue' && { partitioner: options.partitioner }),
      ...(type === 'map' && { merge: options.merge && mergeValues }),
    };
  }

  #openJournal({ partitions }) {
    const { fleet, slot } = this;
    this.journal = new MemoryJournal(slot.disk, partitions, fleet.clock, {
      ...{ opened: ignore, read: ignore, sifted: ignore, committing: ignore },
      mayFailRead: () => false,
      expect: (holds, detail) => holds || this.#guard(() => check(holds, 'journal', detail)),
    });
    return this.journal;
  }
}
