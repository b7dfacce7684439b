import { check } from '../model/check.js';

/** The processor of one start: it passes each call to the database, and checks when it comes. */
export class Calls {
  /** The call in progress in each lane. */
  #running = new Map();
  /** What each `RetryAfterError` asked for, and in which task the buffer heard it. */
  #holds = [];
  /** The latest acknowledged write of each order. */
  #latest = new Map();
  /** The writes that were parked in each lane. */
  #parked = new Map();

  constructor(
    { book, database, shared, clock, library },
    { type, routing, partitions, autoRedrive },
  ) {
    Object.assign(this, { book, database, shared, clock, library });
    const promisesOrder = type === 'queue' && (routing !== undefined || partitions === 1);
    this.keepsOrder = promisesOrder && autoRedrive !== true;
  }

  /** Returns what the database answers. */
  begin(items, context) {
    const { book, clock } = this;
    check(!this.#running.has(laneOf(context)), 'one call', 'a lane has two calls at once');
    this.#holds = this.#holds.filter(({ until }) => until > clock.now() + 1e-6);
    const isHeld = this.#holds.some(({ task }) => task < clock.tasks);
    check(!isHeld, 'retry after', 'a call began before the time that the sink gave');
    this.shared.begin();
    const answer = this.database.call(items, context.id);
    this.#running.set(laneOf(context), answer);
    for (const write of answer.stored) this.#checkOrder(write);
    if (answer.stored.some(({ wasParked, isRedriven }) => wasParked && !isRedriven)) {
      book.saw('parked batch healed by itself');
    }
    return answer;
  }

  end(event) {
    const { error } = event;
    const { shared, clock, library } = this;
    const answer = this.#running.get(laneOf(event));
    this.#running.delete(laneOf(event));
    shared.running--;
    const isHeard = error === answer.error;
    if (!isHeard && !answer.isOver && this.book.options.awaitAborted) {
      shared.abandoned++;
      answer.onOver = () => shared.abandoned--;
    }
    const failures = error instanceof library.PartialBatchError ? error.failures : undefined;
    if (!error || failures?.length < answer.rows.length) this.#acknowledge(event, answer);
    for (const { error: each } of failures ?? [{ error }]) {
      if (!(each instanceof library.RetryAfterError)) continue;
      this.#holds.push({ until: clock.now() + each.retryAfterMs, task: clock.tasks });
      this.book.saw('sink asked for a wait');
    }
  }

  /** Letters that the buffer holds, newly or since an earlier start. */
  noteParked(letters, partitions) {
    for (const letter of letters) {
      const lane = laneOf({ ...letter, partition: letter.partition % partitions });
      const writes = this.#parked.get(lane) ?? this.#parked.set(lane, new Set()).get(lane);
      for (const write of this.book.writesOf(letter.item)) {
        write.wasParked = true;
        writes.add(write);
      }
    }
  }

  #acknowledge(event, { rows }) {
    if (!this.keepsOrder) return;
    const writes = rows.flat();
    for (const { id, order, isStored } of writes) {
      if (isStored && order) this.#latest.set(order, Math.max(id, this.#latest.get(order) ?? 0));
    }
    // An overtaken batch stays parked. One that is tried itself overtakes only those before it.
    const parked = [...(this.#parked.get(laneOf(event)) ?? [])];
    const isTry = writes.every((write) => parked.includes(write) && !write.isRedriven);
    const end = isTry ? Math.max(...writes.map((write) => parked.indexOf(write))) : Infinity;
    for (const write of parked.slice(0, end)) write.needsPerson = true;
  }

  #checkOrder({ id, order, mayBeLate, isRedriven }) {
    if (!this.keepsOrder || !order || mayBeLate || isRedriven) return;
    const latest = this.#latest.get(order);
    check(!(latest > id), 'order', `#${id} arrived after the later #${latest}`);
  }
}

const laneOf = ({ partition }) => partition;
