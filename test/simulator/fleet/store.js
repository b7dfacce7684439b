import { check, remove } from '../model/check.js';
import { codec } from '../world/memory-journal.js';
import { Lease } from './lease.js';

/** How long a partition rests after its holder has let go of an unfinished job. */
const SETBACK_MS = 30;

/**
 * What all instances share behind a transport. It stores, and decides nothing.
 *
 *   cell    one item: `{ payload, key, isStale }`
 *   entry   cells under one id: `{ id, partOf, partition, group, order, trigger, cells }`
 *   job     the entries that are left of one shipment, or a turn for parked ones
 *   record  a parked entry, with its `letters`, and its `line` for as long as it is tried in order
 */
export class Store {
  parked = [];
  sessions = [];
  schedule = undefined;
  /** The partitions that have had a batch from a journal, whose keys no consumer is told. */
  withReplays = new Set();
  #receipts = new Set();
  /** For each key of a Map, the parked cell that no later value has outdated. */
  #marks = new Map();
  #lastTurns = new Map();
  #isTicking = false;

  constructor(fleet) {
    const { clock, options, chance } = fleet;
    Object.assign(this, { fleet, clock, options, chance });
    this.partitions = Array.from({ length: options.partitions }, () => ({ jobs: [] }));
  }

  /** The `transport` option of one instance. */
  transportFor(member, role) {
    const connect = (host) => (member.session = new Session(this, member, host));
    return { role, codec, connect };
  }

  get backlog() {
    return this.partitions.flatMap(({ jobs }) => jobs).filter(({ turn }) => !turn).length;
  }

  get letters() {
    return this.parked.flatMap(({ cells, letters }) =>
      cells.map(({ payload }, at) => ({ ...letters[at], item: codec.decode(payload) })),
    );
  }

  add({ items, ...shipment }) {
    if (this.#receipts.has(shipment.id)) return this.fleet.book.saw('shipment sent again');
    this.#receipts.add(shipment.id);
    const decoded = items.map(codec.decode);
    const keyAt = (at) => (this.options.type === 'map' ? JSON.stringify(decoded[at].key) : '');
    const cells = items.map((payload, at) => ({ payload, key: keyAt(at), isStale: false }));
    this.fleet.noteShipped(decoded);
    if (shipment.trigger === 'replay') this.withReplays.add(shipment.partition);
    this.#queue(shipment.partition, { entries: [{ ...shipment, cells }] });
  }

  /** A batch that is being tried is left alone, as in memory. So are patches that are all stale. */
  redrive() {
    const isLeft = ({ holder, cells }) =>
      holder?.isHeld || (this.options.merge && cells.every(({ isStale }) => isStale));
    const taken = this.parked.filter((record) => !isLeft(record));
    this.parked = this.parked.filter(isLeft);
    for (const { id, partOf, partition, group, order, cells, letters } of taken) {
      const entry = { id, partOf, partition, group, order, cells, letters, trigger: 'replay' };
      this.#queue(partition, { entries: [entry], isRedrive: true, wasBegun: true });
    }
    return taken.flatMap(({ cells }) => cells).length;
  }

  /** Makes a record that keeps the place of `former`, or else goes last. */
  recordOf(entry, letters, line, former) {
    for (const cell of entry.cells) if (cell.key && !cell.isStale) this.#marks.set(cell.key, cell);
    const record = { at: this.clock.now(), ...former, ...entry, letters, line };
    if (line === undefined) record.dueAt = undefined;
    else this.#tick();
    return record;
  }

  supersede(cells) {
    for (const cell of cells) {
      const marked = this.#marks.get(cell.key);
      if (marked === undefined || marked === cell) continue;
      marked.isStale = true;
      this.#marks.delete(cell.key);
    }
  }

  /** The records that are tried in order in a lane, oldest first. */
  inOrder(partition, group) {
    return this.parked.filter(
      (record) => record.partition === partition && record.group === group && isInOrder(record),
    );
  }

  /** Gives each free partition that has work to one of the instances that can take it. */
  wake() {
    for (const [index, partition] of this.partitions.entries()) {
      if (partition.holder || partition.jobs.length === 0) continue;
      const willing = this.sessions.filter((session) => session.takesWork);
      if (willing.length === 0) return;
      const session = willing[this.chance.int(willing.length)];
      void this.#lend(partition, (partition.holder = new Lease(this, session, index)));
    }
  }

  async #lend(partition, lease) {
    const { session } = lease;
    session.leases.add(lease);
    let isFinished = false;
    try {
      await session.trip(() => {});
      await session.host.consume(lease);
      isFinished = true;
    } catch (error) {
      const isExplained = !lease.isHeld || error instanceof Unreachable;
      if (!isExplained) this.fleet.fail(error);
    }
    const isWhole = !isFinished || !lease.isHeld || lease.isOver;
    this.fleet.guard(() => check(isWhole, 'lease', 'a lease was returned before its end'));
    session.letGo(lease);
    if (lease.isHeld) this.release(lease, isFinished);
  }

  release(lease, isFinished) {
    lease.isHeld = false;
    const free = () => {
      this.partitions[lease.partition].holder = undefined;
      this.wake();
    };
    if (isFinished) return free();
    this.fleet.disturb();
    this.clock.after(SETBACK_MS, free);
  }

  #queue(partition, job) {
    this.partitions[partition].jobs.push(job);
    this.wake();
  }

  #tick() {
    if (this.#isTicking || this.fleet.isOver) return;
    this.#isTicking = true;
    this.clock.after(this.schedule.periodMs, () => {
      this.#isTicking = false;
      this.#offerTurns();
      if (this.parked.some(({ line }) => line !== undefined)) this.#tick();
    });
  }

  /** Each overtaken record that is due gets a turn, and so does the line that has waited longest. */
  #offerTurns() {
    const now = this.clock.now();
    const { periodMs, longestMs } = this.schedule;
    const offer = ({ partition, group, line }, turn) => {
      const { jobs } = this.partitions[partition];
      if (jobs.some((job) => job.turn?.name === turn.name)) return;
      this.#queue(partition, { turn: { group, line, ...turn } });
    };
    for (const record of this.parked.filter(({ dueAt }) => dueAt <= now)) {
      record.dueAt = now + Math.max(periodMs, Math.min(now - record.at, longestMs));
      offer(record, { name: record.id, id: record.id });
    }
    const nameOf = ({ partition, group, line }) => JSON.stringify([partition, group, line]);
    const lastTurnOf = (record) => this.#lastTurns.get(nameOf(record)) ?? record.at;
    const [next] = this.parked.filter(isInOrder).sort((a, b) => lastTurnOf(a) - lastTurnOf(b));
    if (next === undefined) return;
    offer(next, { name: nameOf(next), waitedMs: now - lastTurnOf(next) });
    this.#lastTurns.set(nameOf(next), now);
  }
}

const isInOrder = ({ line, dueAt }) => line !== undefined && dueAt === undefined;

class Unreachable extends Error {}

/** One instance's connection to the store. */
class Session {
  leases = new Set();
  #isConsuming = false;
  #onIdle = undefined;

  constructor(store, member, host) {
    Object.assign(this, { store, member, host });
    this.ready = Promise.resolve();
    store.schedule = host.schedule;
    store.sessions.push(this);
  }

  get takesWork() {
    return this.#isConsuming && this.member.slot.link.mode !== 'down' && !this.host.isPaused();
  }

  /** A request and its reply, either of which the link may lose. */
  async trip(work) {
    const { clock, options, chance, fleet } = this.store;
    const { latencyMs } = options;
    await (latencyMs && new Promise((resolve) => clock.after(latencyMs, resolve)));
    const { mode: link } = this.member.slot.link;
    if (link === 'down' || this.member.isOver) throw new Unreachable();
    const result = work();
    if (link !== 'losesReplies' || chance.int(2) === 0) return result;
    fleet.book.saw("store's reply lost");
    throw new Unreachable();
  }

  send(shipment, signal) {
    return this.trip(() => (signal.throwIfAborted(), this.store.add(shipment)));
  }

  startConsuming() {
    this.#isConsuming = true;
    this.store.wake();
  }

  async stopConsuming(deadline) {
    this.#isConsuming = false;
    if (this.leases.size === 0) return;
    if (deadline.aborted) return this.loseLeases();
    deadline.addEventListener('abort', () => this.loseLeases());
    await new Promise((resolve) => (this.#onIdle = resolve));
  }

  loseLeases() {
    for (const lease of [...this.leases]) lease.lose();
  }

  letGo(lease) {
    this.leases.delete(lease);
    if (this.leases.size === 0) this.#onIdle?.();
  }

  stats() {
    const { backlog, parked } = this.store;
    const letters = parked.reduce((sum, { cells }) => sum + cells.length, 0);
    return { role: 'both', connected: true, backlog, maxBacklog: Infinity, parked: letters };
  }

  listLetters() {
    return this.trip(() => this.store.letters);
  }

  redriveLetters() {
    return this.trip(() => this.store.redrive());
  }

  async close() {
    this.#isConsuming = false;
    this.loseLeases();
    remove(this.store.sessions, this);
  }
}
