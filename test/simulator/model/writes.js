import { check, checkSame, remove, sum } from './check.js';

const isFree = ({ batch, isReplayed, origin }) => !batch && !isReplayed && !origin;

/** What a write should do: be refused, go through, wait, or make something drop. */
export class Writes {
  constructor(model) {
    this.model = model;
  }

  /** `earlier` holds the states that the same bulk write has made so far. */
  plan(write, earlier) {
    const { model } = this;
    const { batchBytes, capacityBytes } = model.options;
    const waiting = earlier?.get(write.key) ?? model.waiting(write.key);
    const known = (waiting ?? model.latest(write.key))?.version ?? model.versions.get(write.key);
    let state;
    try {
      state = model.kind.next(write, waiting, known, model.options);
    } catch {
      return { refusal: 'BUFFER_CALLBACK_FAILED' };
    }
    if (state === undefined) return { items: 0, bytes: 0 };
    // A Queue's item is measured once, however long it then waits for room.
    if (!model.kind.isKeyed && write.plan) return write.plan;
    state.bytes = model.measure({ key: write.key, ...state });
    if (state.bytes > batchBytes || state.bytes > capacityBytes) {
      return { refusal: 'BUFFER_ITEM_TOO_LARGE' };
    }
    if (model.kind.isKeyed) earlier?.set(write.key, state);
    write.plan = { state, items: waiting ? 0 : 1, bytes: state.bytes - (waiting?.bytes ?? 0) };
    return write.plan;
  }

  /** The code with which a synchronous write has to be refused, admission aside. */
  refusalOf(writes) {
    if (this.model.isStopping) return 'BUFFER_CLOSED';
    const earlier = new Map();
    const plans = writes.map((write) => this.plan(write, earlier));
    writes.forEach((write, index) => (write.isStale = !plans[index].state));
    const refusal = plans.find((plan) => plan.refusal)?.refusal;
    if (refusal || this.model.options.overflow !== 'reject') return refusal;
    const need = { items: sum(plans, (p) => p.items), bytes: sum(plans, (p) => p.bytes) };
    const isBehind = writes.some((write, index) => this.isBehindWriter(write, plans[index]));
    return this.hasRoom(need) && !isBehind ? undefined : 'BUFFER_FULL';
  }

  /** Room that an earlier write waits for is not free. */
  hasRoom({ items, bytes }) {
    const { model } = this;
    return model.fits(items, bytes) && (model.line.length === 0 || (items <= 0 && bytes <= 0));
  }

  /** Applies writes in order, checks the drops that were announced, and returns how many it took. */
  applyAll(writes, drops) {
    let taken = 0;
    for (const write of writes) {
      const plan = this.#makeRoom(write, drops);
      if (plan) this.apply(write, plan);
      if (plan?.state) taken++;
    }
    checkSame(drops.length, 0, 'drops', 'the number of needless drops');
    return taken;
  }

  /** Returns the entry whose outcome the write shares. */
  apply(write, { state }) {
    const { model } = this;
    const latest = model.latest(write.key);
    let entry = model.waiting(write.key);
    model.counts.written++;
    if (entry || !state) model.counts.merged++;
    if (!state) {
      model.saw(
        latest ? `stale against ${entry ? 'waiting' : 'in flight'}` : 'stale against memory',
      );
      return latest;
    }
    if (entry === undefined) {
      const lane = model.homeOf(write.key) ?? model.lanes[write.partition];
      if (lane.index !== write.partition) model.saw('key kept in its partition');
      if (lane.waiting.length === 0) lane.since = model.clock.now();
      const { key, order } = write;
      entry = { serial: ++model.history.serial, key, order, lane, home: lane, promises: [] };
      lane.waiting.push(entry);
    }
    entry.lane.lastWriteAt = model.clock.now();
    model.outdateLetters(Object.assign(entry, state));
    return entry;
  }

  /** An awaitable write gets in. */
  land(waiter) {
    const { model } = this;
    const { write, until, promise } = waiter;
    const plan = this.plan(write);
    check(!plan.refusal && model.fits(plan.items, plan.bytes), 'capacity', 'a write had no room');
    check(!promise.signal?.aborted, 'awaited writes', 'an aborted write got in');
    remove(model.line, waiter);
    const entry = this.apply(write, plan);
    promise.answer = plan.state !== undefined;
    if (until === 'processed' && entry) entry.promises.push(promise);
    else if (until === 'durable') promise.durable = { entry, isStored: promise.answer };
    else promise.expect('resolved');
  }

  refuse(waiter, code) {
    remove(this.model.line, waiter);
    this.model.counts.rejected++;
    this.model.saw(`waiter refused with ${code}`);
    waiter.promise.expect(code);
  }

  /** Whether it would overtake an earlier write to its key, which waits for room. */
  isBehindWriter({ key }, { state }) {
    const { options, line } = this.model;
    return options.type === 'map' && Boolean(state) && line.some(({ write }) => write.key === key);
  }

  /** Under `'dropOldest'`, the writers that wait with a write's key get in ahead of it. */
  letEarlierIn(writes, drops) {
    const { model } = this;
    for (const { key } of writes.filter(({ isStale }) => !isStale)) {
      for (const waiter of model.line.filter(({ write }) => write.key === key)) {
        if (!this.#letIn(waiter, drops)) break;
      }
    }
  }

  /** Returns whether it has left the line. */
  #letIn(waiter, drops) {
    const { model } = this;
    for (let hasDropped = false; ; hasDropped = true) {
      const plan = this.plan(waiter.write);
      const refusal = waiter.promise.signal?.aborted ? 'BUFFER_ABORTED' : plan.refusal;
      if (refusal && hasDropped) return false;
      if (refusal) this.refuse(waiter, refusal);
      else if (model.fits(plan.items, plan.bytes)) this.land(waiter);
      if (!model.line.includes(waiter)) return true;
      if (drops[0]?.reason !== 'dropOldest') return false;
      // Once its key's entry is dropped it may prove stale, and so get in unheard.
      const isOwnKey = JSON.stringify(drops[0].item.key) === JSON.stringify(waiter.write.value.key);
      if (!waiter.wasHeard && !(isOwnKey && waiter.write.version !== undefined)) return false;
      this.#dropOldest(drops.shift());
      model.saw('waiter let in ahead of a later write to its key');
    }
  }

  #makeRoom(write, drops) {
    const { model } = this;
    const { overflow } = model.options;
    for (;;) {
      const plan = this.plan(write);
      if (plan.refusal && write.isStale && !write.hasDropped) return {};
      const fits =
        overflow === 'dropNewest' ? this.hasRoom(plan) : model.fits(plan.items, plan.bytes);
      const mayEnter = fits && !plan.refusal && !this.isBehindWriter(write, plan);
      if (overflow === 'reject' || mayEnter) return plan;
      const drop = drops.shift();
      check(drop, 'capacity', 'a write got in with no room and no announced drop');
      model.saw(`${drop.reason} under ${overflow}`);
      if (drop.reason === 'dropOldest') {
        checkSame(overflow, 'dropOldest', 'drops', 'overflow');
        this.#dropOldest(drop);
        write.hasDropped = true;
        continue;
      }
      if (!plan.refusal) this.#checkDropOfNew(write, plan, drop);
      model.counts.written++;
      model.counts.dropped++;
      return undefined;
    }
  }

  #checkDropOfNew(write, plan, drop) {
    const { model } = this;
    const expected = model.print([{ key: write.key, ...plan.state }]);
    checkSame(model.printItems([drop.item]), expected, 'drops', 'the dropped item');
    if (model.options.overflow !== 'dropOldest' || this.isBehindWriter(write, plan)) return;
    const old = model.lanes.flatMap((lane) => this.#droppable(lane).slice(this.#unsure(lane)));
    // With its key's entry among those gone, the write needs all of its own size.
    const alone = model.measure({
      key: write.key,
      ...model.kind.next(write, undefined, undefined, {}),
    });
    const couldFit = model.fits(
      plan.items,
      plan.items ? plan.bytes : Math.max(plan.bytes, alone),
      old,
    );
    check(!couldFit, 'drops', 'the new item was dropped in place of older ones');
  }

  #dropOldest({ partition, item }) {
    const { model } = this;
    const lane = model.lanes[partition];
    const candidates = this.#droppable(lane).slice(0, this.#unsure(lane) + 1);
    const victim = candidates.find((entry) => model.print([entry]) === model.printItems([item]));
    check(victim, 'drops', `${model.printItems([item])} is not its partition's oldest free item`);
    for (const other of model.hasRemoved ? [] : model.lanes) {
      const oldest = this.#droppable(other)[this.#unsure(other)];
      check(!(oldest?.serial < victim.serial), 'drops', 'another partition had an older item');
    }
    if (lane.taken.includes(victim)) model.saw('drop from a taken run');
    model.settle(victim, 'dropped');
  }

  #droppable(lane) {
    return [...lane.taken.filter(isFree), ...lane.waiting];
  }

  /** How many of those may be in a batch that waits, unseen, for a gate or the disk. */
  #unsure(lane) {
    const { concurrency, rateLimit, breaker, awaitAborted, journal } = this.model.options;
    if (!(concurrency || rateLimit || breaker || awaitAborted || journal)) return 0;
    const free = lane.taken.filter(isFree);
    return lane.batches.length > 0 ? 0 : Math.min(lane.maxSize ?? 0, free.length);
  }
}
