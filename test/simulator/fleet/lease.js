import { check } from '../model/check.js';
import { codec } from '../world/memory-journal.js';

const NO_LINES = new Set();
const groupOf = (route) => (typeof route === 'number' ? undefined : route.group);

/**
 * The right to one partition of the store. What it is told is only noted, and reaches the store with
 * its next request: as late as the port allows, so that a lost lease forgets as much as it may.
 */
export class Lease {
  isHeld = true;
  /** Whether it has said that no batch follows. */
  isOver = false;
  #aborter = undefined;
  #job = undefined;
  #noted = [];
  /** Whether the last parked batch of a turn has been changed. */
  #hasChanged = false;
  /** The entry that each batch was made of, by the `parked` that its parts share or by the job. */
  #sources = new Map();

  constructor(store, session, partition) {
    Object.assign(this, { store, session, partition, fleet: store.fleet });
  }

  get lost() {
    return (this.#aborter ??= new AbortController()).signal;
  }

  lose() {
    if (!this.isHeld) return;
    if (this.#noted.length > 0) this.fleet.book.saw('lease lost with changes unsaved');
    this.store.release(this, false);
    (this.#aborter ??= new AbortController()).abort(new Error('lease lost'));
    this.session.letGo(this);
  }

  next() {
    return this.#request(() => {
      const { jobs } = this.store.partitions[this.partition];
      const { longLeases } = this.store.options;
      while (jobs.length > 0) {
        const isFirst = this.#job !== jobs[0];
        const job = (this.#job = jobs[0]);
        const batch = job.turn ? this.#nextOfTurn(job.turn, isFirst) : this.#nextOfJob(job);
        if (batch !== undefined) return batch;
        jobs.shift();
        if (!longLeases || !this.session.takesWork) break;
      }
      this.isOver = true;
      return undefined;
    });
  }

  prepare() {
    return this.#noted.length > 0 ? this.#request(() => {}) : undefined;
  }

  supersede(batch) {
    if (this.store.options.type !== 'map' || this.#job.isRedrive) return undefined;
    const { cells } = this.#entryOf(batch);
    return this.#request(() => this.store.supersede(cells));
  }

  done(batch) {
    const items = batch.list.items();
    this.#noted.push(() => this.fleet.noteFinished(items));
    // What a call has stored beside items that failed is gone already, with the division.
    this.#replace(batch, () => [], true);
  }

  remove(batch) {
    this.#replace(batch, () => []);
  }

  divide(batch, parts) {
    const entries = parts.map((part) => this.#entryOf(part));
    this.#replace(batch, (former) => entries.map((entry) => ({ ...former, ...entry })));
  }

  park(batch, reason, line) {
    const letters = batch.toLetters(reason);
    return this.#keep(batch, letters, this.store.schedule && line);
  }

  leave(batch) {
    return this.#keep(batch, this.#entryOf(batch).letters, undefined);
  }

  lines(route) {
    if (this.store.parked.length === 0 && this.#noted.length === 0) return NO_LINES;
    const records = () => this.store.inOrder(this.partition, groupOf(route));
    return this.#request(() => new Set(records().map(({ line }) => line)));
  }

  parked(route, line, place) {
    return this.#request(() => this.#find(groupOf(route), line, place, 0));
  }

  overtake(route, line, triesLate, upTo) {
    const { clock, schedule } = this.store;
    // The batch that overtakes may be noted as done before this request leaves.
    const inLine = this.#line(groupOf(route), line);
    const passed = upTo ? inLine.slice(0, inLine.map(({ id }) => id).indexOf(upTo.id)) : inLine;
    return this.#request(() => {
      for (const record of passed) {
        if (triesLate) record.dueAt = clock.now() + schedule.periodMs;
        else record.line = undefined;
      }
      if (passed.length > 0) this.fleet.book.saw('parked batch overtaken');
      return passed.flatMap(({ cells }) => cells).length;
    });
  }

  #request(work) {
    return this.session.trip(() => {
      if (!this.isHeld) throw new Error('lease lost');
      for (const change of this.#noted.splice(0)) change();
      return work();
    });
  }

  #nextOfJob(job) {
    const [entry] = job.entries;
    if (entry === undefined) return undefined;
    const isNew = this.#sources.get(job) !== entry;
    check(isNew, 'lease', 'the next batch was asked for before the last had an outcome');
    this.#sources.set(job, entry);
    const batch = this.#batchOf(entry);
    batch.mayBeStored = job.wasBegun === true;
    if (job.wasBegun && !job.isRedrive) this.fleet.book.saw('job taken up again');
    job.wasBegun = true;
    return batch;
  }

  /** A turn goes on for as long as each batch that it hands out is changed. */
  #nextOfTurn({ id, group, line, waitedMs }, isFirst) {
    if (!isFirst && !this.#hasChanged) return undefined;
    if (id === undefined) return this.#find(group, line, 0, waitedMs);
    const record = this.store.parked.find((each) => each.id === id && each.dueAt !== undefined);
    return record && this.#tryOf(record, { place: 0, length: 1, waitedMs: 0 });
  }

  #line(group, line) {
    return this.store.inOrder(this.partition, group).filter((record) => record.line === line);
  }

  #find(group, line, place, waitedMs) {
    const records = this.#line(group, line);
    const { length } = records;
    return records[place] && this.#tryOf(records[place], { place, length, waitedMs });
  }

  #tryOf(record, standing) {
    const { line, at, dueAt, letters } = record;
    const batch = this.#batchOf({ ...record, trigger: 'redrive' });
    const ageMs = this.store.clock.now() - at;
    batch.parked = { ...standing, line, ageMs, isOvertaken: dueAt !== undefined };
    batch.attempts = letters[0].attempts;
    batch.mayBeStored = true;
    record.holder = this;
    this.#sources.set(batch.parked, record);
    this.#hasChanged = false;
    return batch;
  }

  #batchOf({ id, partOf, partition, group, order, trigger, cells }) {
    const { type, merge } = this.store.options;
    const items = cells.map(({ payload }) => codec.decode(payload));
    const part = { id, partOf, indexes: [...cells.keys()] };
    const shipment = { id, partition, group, order, trigger, bytes: 0, items };
    const batch = this.fleet.library.batchOf(type, shipment, part);
    const indexes = new Set(part.indexes.filter((at) => cells[at].isStale));
    if (indexes.size > 0) batch.stale = { indexes, arePatches: Boolean(merge) };
    return batch;
  }

  #entryOf(batch) {
    const { partition, group, order, trigger, ...source } = this.#sources.get(
      batch.parked ?? this.#job,
    );
    const { id, partOf, indexes } = this.fleet.library.toPart(batch);
    const pick = (all) => all && indexes.map((at) => all[at]);
    const [cells, letters] = [pick(source.cells), pick(source.letters)];
    return { id, partOf, partition, group, order, trigger, cells, letters };
  }

  /** Notes that what `rest` returns takes the place of a batch, in the job or among the parked. */
  #replace({ id, parked }, rest, mayBeGone = false) {
    const job = this.#job;
    this.#hasChanged = true;
    this.#noted.push(() => {
      const list = parked ? this.store.parked : job.entries;
      const at = list.findIndex((each) => each.id === id);
      if (at < 0 && mayBeGone) return;
      check(at >= 0, 'lease', 'a batch that the store does not hold was given an outcome');
      list.splice(at, 1, ...rest(list[at]));
    });
  }

  #keep(batch, letters, line) {
    const { store } = this;
    const entry = this.#entryOf(batch);
    this.#replace(batch, (former) => {
      this.fleet.noteParked(letters, line);
      if (batch.parked) return [store.recordOf(entry, letters, line, former)];
      store.parked.push(store.recordOf(entry, letters, line));
      return [];
    });
    return this.#request(() => {});
  }
}
