import { check, checkSame, remove } from './check.js';
import { bytesOf } from './model.js';

/** Which batch each partition may deliver next, and what each answer of the sink must lead to. */
export class Deliveries {
  /** Entries that the sink has accepted, and that the buffer has yet to count. */
  accepted = [];
  /** Batches that were given up, and whose letters the buffer has yet to count. */
  givenUp = [];

  constructor(model) {
    this.model = model;
  }

  /** An attempt begins. Returns its batch. */
  begin({ partition, id, attempt, size, trigger }) {
    const { model } = this;
    const lane = model.lanes[partition];
    const isHeld = this.givenUp.some((batch) => batch.lane === lane);
    check(!lane.batches[0]?.isRunning && !isHeld, 'one call', `partition ${partition} is busy`);
    if (lane.batches.length === 0) lane.batches.push(this.#form(lane, size, trigger));
    const [batch] = lane.batches;
    check(!batch.verdict, 'retries', `a batch was tried again after it was ${batch.verdict}`);
    checkSame(size, batch.entries.length, 'retries', 'the size of the batch');
    checkSame(attempt, ++batch.attempts, 'retries', 'the attempt');
    this.#checkId(batch, id);
    this.#checkOrder(batch);
    batch.isRunning = true;
    return batch;
  }

  succeed(partition) {
    const lane = this.model.lanes[partition];
    const batch = lane.batches.shift();
    this.accepted.push(...batch.entries);
    batch.entries[0].countsBatch = true;
    this.model.resetLimits(lane);
  }

  /** `failures` maps an index to its error, if the batch failed in part. */
  fail(partition, isFatal, failures) {
    const { model } = this;
    const lane = model.lanes[partition];
    const [batch] = lane.batches;
    const { entries } = batch;
    batch.isRunning = false;
    if (failures) {
      const part = (fatal) => entries.filter((_, index) => failures.get(index) === fatal);
      for (const entry of entries) entry.mayBeOvertaken = true;
      this.accepted.push(...part(undefined));
      const hopeless = this.#part(batch, part(true), batch.attempts);
      const retryable = this.#part(batch, part(false), batch.attempts);
      // A call that settles any item resets the attempts of the rest.
      if (retryable) retryable.failures = retryable !== batch ? 0 : batch.failures + 1;
      if (hopeless) hopeless.verdict = 'nonRetryable';
      if (retryable?.failures >= model.options.attempts) retryable.verdict = 'exhausted';
      lane.batches.splice(0, 1, ...[hopeless, retryable].filter(Boolean));
      model.saw('partial failure');
    } else if (!isFatal) {
      if (++batch.failures >= model.options.attempts) batch.verdict = 'exhausted';
    } else if (model.options.isolate && entries.length > 1) {
      const middle = Math.ceil(entries.length / 2);
      const halves = [entries.slice(0, middle), entries.slice(middle)];
      lane.batches.splice(0, 1, ...halves.map((half) => this.#part(batch, half, 0)));
      model.saw('isolation');
    } else {
      batch.verdict = 'nonRetryable';
    }
  }

  giveUp({ partition, size }) {
    const batch = this.model.lanes[partition].batches.shift();
    check(batch?.verdict, 'retries', 'a batch was given up that had attempts left');
    checkSame(size, batch.entries.length, 'dead letters', 'the number given up');
    this.#release(batch);
  }

  /** The batch that these letters stand for. */
  match(letters) {
    const { model } = this;
    const [{ reason, partition }] = letters;
    const isShutdown = reason === 'shutdown';
    const batch =
      this.givenUp.find(({ lane }) => (isShutdown ? !lane : lane?.index === partition)) ??
      (isShutdown ? this.#abandon() : undefined);
    checkSame(reason, batch?.verdict, 'dead letters', 'the reason');
    const items = model.printItems(letters.map(({ item }) => item));
    checkSame(items, model.print(batch.entries), 'dead letters', 'what was given up');
    if (!isShutdown) checkSame(letters[0].attempts, batch.attempts, 'dead letters', 'attempts');
    return batch;
  }

  settleLetters(batch) {
    const { model } = this;
    remove(this.givenUp, batch);
    for (const entry of batch.entries) model.settle(entry, 'deadLettered');
    for (const entry of batch.isHandled ? [] : batch.entries) {
      entry.parkedAs = {
        first: batch.entries[0].serial,
        size: batch.entries.length,
        reason: batch.verdict,
      };
      model.park(entry);
    }
    model.saw(`${batch.verdict} letters ${batch.isHandled ? 'handled' : 'parked'}`);
  }

  /** What is left when a stop gives up, partition by partition. */
  leftovers() {
    return this.model.live.filter((entry) => !entry.isGivenUp);
  }

  #abandon() {
    const { model } = this;
    check(model.isStopping, 'dead letters', 'shutdown letters came with no stop');
    const batch = { verdict: 'shutdown', entries: this.leftovers() };
    model.undelivered = batch.entries;
    model.stranded = batch.entries;
    this.accepted = [];
    return this.#release(batch);
  }

  #release(batch) {
    for (const entry of batch.entries) {
      const latest = this.model.latest(entry.key);
      entry.isGivenUp = true;
      if (latest !== entry) this.model.outdate(entry, latest);
    }
    this.givenUp.push(batch);
    return batch;
  }

  #form(lane, size, trigger) {
    const { model } = this;
    const entries = lane.taken.filter((entry) => !model.isZero(entry)).slice(0, size);
    check(size > 0 && entries.length === size, 'order', 'a batch holds items that are not due');
    if (!entries[0].wasSealed && !entries[0].origin) {
      check(size <= lane.maxSize, 'batch limits', `a batch holds ${size} items`);
      const bytes = bytesOf(entries);
      check(size === 1 || bytes <= lane.maxBytes, 'batch limits', `a batch holds ${bytes} bytes`);
    }
    if (trigger === 'interval' && !entries[0].isReplayed && !model.wasUpdated) {
      check(entries[0].waitedMs >= model.options.intervalMs - 1e-6, 'triggers', 'a run came early');
    }
    model.saw(`trigger ${trigger}`);
    const batch = { lane, entries, attempts: 0, failures: 0 };
    for (const entry of entries) entry.batch = batch;
    return batch;
  }

  #part(batch, entries, attempts) {
    if (entries.length === 0) return undefined;
    if (entries.length === batch.entries.length) return batch;
    for (const entry of entries) entry.batchId = undefined;
    return { lane: batch.lane, entries, attempts, failures: 0 };
  }

  /** An id stands for one set of items, and items keep theirs through retries and restarts. */
  #checkId({ entries }, id) {
    const { batchIds } = this.model.history;
    const members = entries.map(({ origin, serial }) => origin ?? serial).join();
    checkSame(members, batchIds.get(id) ?? members, 'batch id', 'the membership of a known id');
    batchIds.set(id, members);
    for (const entry of entries) {
      check(id === (entry.batchId ?? id), 'batch id', 'an item came again under another id');
      if (entry.batchId && entry.isReplayed) this.model.saw('batch id kept through a restart');
      entry.batchId = id;
    }
  }

  #checkOrder({ entries }) {
    const { model } = this;
    const others = [...model.live, ...model.backlog].filter(
      (other) =>
        !entries.includes(other) && !other.isParked && !other.isGivenUp && !model.isZero(other),
    );
    for (const entry of entries) {
      for (const other of others) {
        if (other.isReplayed && !entry.isReplayed) {
          check(other.home !== entry.lane, 'order', 'a new write overtook the replay of its lane');
          model.saw('new write beside the replay of another lane');
        }
        if (other.serial > entry.serial || (other.mayBeOvertaken && entry.mayBeOvertaken)) continue;
        // A redriven batch is older than its place in line, and a Counter's may be in another lane.
        if (entry.origin || (other.origin && model.options.type === 'counter')) continue;
        // So may a Queue's, which stays whole though `partitions` has changed.
        if (other.origin && !model.kind.isKeyed && other.lane !== other.home) continue;
        // A crash may bring back a total that was at the handler while its key moved on.
        const areSealedApart = other.wasSealed && entry.wasSealed && other.lane !== entry.lane;
        if (areSealedApart && model.options.type === 'counter') continue;
        const isRelated = model.kind.isKeyed
          ? other.key === entry.key
          : other.order === entry.order;
        check(!isRelated, 'order', 'an item overtook an earlier one of its key');
      }
    }
  }
}
