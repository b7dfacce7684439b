const COMMIT_MS = { ok: 1, slow: 40, failing: 5, stuck: 7000 };
const GATHER_MS = 2;
const RETRY_MS = 100;

export const codec = {
  encode: (item) => Buffer.from(JSON.stringify(item)),
  decode: (payload) => JSON.parse(payload),
};

/**
 * A journal session on `disk`, whose `records` change only when a commit succeeds and whose `mode`
 * makes commits slow or fail. `witness` hears of each commit, and of all that the buffer is given.
 */
export class MemoryJournal {
  failure = undefined;
  isFull = false;
  /** The records of the commit in progress. */
  committing = undefined;
  /** Counts the changes made, and those of them that are on the disk. */
  changes = 0;
  synced = 0;
  #records;
  #unread;
  #letters;
  #waiters = [];
  #isBusy = false;
  #isClosed = false;

  constructor(disk, partitions, clock, witness) {
    Object.assign(this, { disk, clock, witness });
    this.#records = new Map(disk.records.map((record) => [record.id, { ...record }]));
    const pending = disk.records.filter(({ parking }) => !parking);
    const sealed = pending.filter(({ seal }) => seal);
    const batchOf = (record) => sealed.filter(({ seal }) => seal.id === record.seal.id);
    const laneOf = ({ route, group }) => group ?? route % partitions;
    const spansLanes = sealed.some((record) => laneOf(record) !== laneOf(batchOf(record)[0]));
    this.#unread = [
      ...new Set(sealed.flatMap(batchOf)),
      ...pending.filter(({ seal }) => !seal),
    ].map((record) => ({
      ...record,
      lane: record.seal && spansLanes ? undefined : laneOf(record),
    }));
    const parked = disk.records.filter(({ parking }) => parking);
    this.#letters = [...parked];
    this.opened = this.#later(() => void witness.opened(parked));
  }

  async readLetters() {
    return this.#letters.splice(0);
  }

  neverFits() {
    return false;
  }

  lacksRoom() {
    return undefined;
  }

  unread() {
    const lanes = new Map();
    for (const { lane, payload } of this.#unread) {
      const { records = 0, bytes = 0 } = lanes.get(lane) ?? {};
      lanes.set(lane, { records: records + 1, bytes: bytes + payload.length });
    }
    return lanes;
  }

  sift(keep) {
    return this.#later(() => {
      for (const record of this.#unread.filter((each) => !keep(each) && !each.seal)) {
        this.witness.sifted(record);
        this.#unread = this.#unread.filter((other) => other !== record);
        this.remove([record.id]);
      }
    });
  }

  read(maxRecords, maxBytes, allowance) {
    return this.#later(() => {
      if (this.disk.mode === 'failing' && this.witness.mayFailRead()) throw new Error('EIO');
      const page = this.#nextPage(maxRecords, maxBytes, allowance);
      this.witness.read(page);
      return page;
    });
  }

  append(route, payload, group, isConditional) {
    const id = ++this.disk.lastId;
    this.#records.set(id, { id });
    this.#change([id], { route, payload, group, isConditional });
    return id;
  }

  replace(id, payload, isConditional) {
    this.witness.expect(!this.#records.get(id)?.seal, 'a sealed record was replaced');
    this.#change([id], { payload, isConditional });
  }

  seal(seal, ids) {
    this.#change(ids, { seal });
  }

  park(id, parking) {
    this.#change([id], { parking, seal: undefined });
  }

  spill(lane, ids) {
    const records = ids.map((id) => ({ ...this.#records.get(id), lane }));
    this.witness.expect(!records.some(({ seal }) => seal), 'a sealed record was spilled');
    this.#unread.push(...records);
    const bytes = records.reduce((sum, { payload }) => sum + payload.length, 0);
    return { records: ids.length, bytes };
  }

  takeBack(lane, id) {
    const record = this.#unread.find((each) => each.id === id);
    if (record === undefined) return undefined;
    this.#unread = this.#unread.filter((other) => other !== record);
    this.remove([id]);
    return { records: 1, bytes: record.payload.length };
  }

  remove(ids) {
    this.#change(ids, {});
    for (const id of ids) this.#records.delete(id);
  }

  sync() {
    if (this.synced === this.changes) return Promise.resolve();
    if (this.#isClosed) return Promise.reject(new Error('closed'));
    return new Promise((resolve, reject) => {
      this.#waiters.push({ upTo: this.changes, resolve, reject });
    });
  }

  close() {
    return this.sync().finally(() => (this.#isClosed = true));
  }

  /** From now on nothing reaches the disk. */
  crash() {
    this.disk = { ...this.disk, mode: 'ok' };
  }

  #change(ids, fields) {
    for (const id of ids) {
      this.witness.expect(this.#records.has(id), `record ${id} does not exist`);
      Object.assign(this.#records.get(id) ?? {}, fields);
    }
    this.changes++;
    this.#plan(GATHER_MS);
  }

  #plan(delayMs) {
    if (this.#isBusy || this.synced === this.changes) return;
    this.#isBusy = true;
    this.clock.after(delayMs, () => this.#isClosed || this.#commit());
  }

  #commit() {
    const { changes } = this;
    const { mode } = this.disk;
    this.committing = Array.from(this.#records.values(), (record) => ({ ...record }));
    this.witness.committing(this.committing);
    this.clock.after(COMMIT_MS[mode], () => {
      this.failure = mode === 'failing' ? new Error('ENOSPC') : undefined;
      if (!this.failure) [this.disk.records, this.synced] = [this.committing, changes];
      const answered = this.#waiters.filter(({ upTo }) => this.failure || upTo <= changes);
      this.#waiters = this.#waiters.slice(answered.length);
      for (const { resolve, reject } of answered) (this.failure ? reject : resolve)(this.failure);
      this.committing = undefined;
      this.#isBusy = false;
      this.#plan(this.failure ? RETRY_MS : GATHER_MS);
    });
  }

  #nextPage(maxRecords, maxBytes, allowance) {
    const page = [];
    const left = new Map(this.#unread.map(({ lane }) => [lane, { ...allowance(lane) }]));
    const isWanted = ({ lane }) => left.get(lane).records > 0 && left.get(lane).bytes > 0;
    while (maxRecords > 0 && maxBytes > 0) {
      const first = this.#unread.find(isWanted);
      if (first === undefined || (page[0]?.seal && !first.seal)) break;
      const { seal } = first;
      const records = seal ? this.#unread.filter((other) => other.seal?.id === seal.id) : [first];
      this.#unread = this.#unread.filter((record) => !records.includes(record));
      if (seal || page.length === 0) page.push({ seal, records });
      else page[0].records.push(first);
      const bytes = records.reduce((sum, { payload }) => sum + payload.length, 0);
      maxRecords -= records.length;
      maxBytes -= bytes;
      left.get(first.lane).records -= records.length;
      left.get(first.lane).bytes -= bytes;
    }
    return page;
  }

  async #later(work) {
    await new Promise((resolve) => this.clock.after(this.disk.mode === 'slow' ? 20 : 1, resolve));
    return work();
  }
}
