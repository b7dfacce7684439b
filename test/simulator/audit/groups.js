import { check, checkSame } from '../model/check.js';

/** Two names differ only in their type. */
export const GROUPS = [1, '1', 'a', 2];

/** A turn may be a parked batch's try and a call, and one may have begun as the wait did. */
const MOST_CALLS_AHEAD = 3;
/** A journal that has nothing to sync may still be reading. */
const READING_MS = 100;

/**
 * Fairness and isolation. A group is ready while its last call has not failed, none is running, and
 * one of its items is due. Then nothing but a want of places may keep it from the processor.
 */
export class Groups {
  /** The flush of a group makes its lane while a journal opens, whatever `maxGroups` says. */
  hasEarlyFlush = false;
  /** For each ready group: since when, and how many calls each other group has had meanwhile. */
  #ready = new Map();
  #failing = new Set();

  constructor(start) {
    this.start = start;
    this.graceMs = start.options.journal ? READING_MS : 0;
  }

  begin(group, writes) {
    const { book } = this.start;
    const stranger = writes.find((write) => write.group !== group);
    check(!stranger, 'one group', `#${stranger?.id} came in a batch of another group`);
    this.#ready.delete(group);
    for (const [other, { since, calls }] of this.#ready) {
      if (!this.#isPastGrace(since) || !this.#dueWrite(other)) continue;
      calls.set(group, (calls.get(group) ?? 0) + 1);
      const isFair = calls.get(group) <= MOST_CALLS_AHEAD;
      check(isFair, 'fairness', `group ${show(other)} is passed over for ${show(group)}`);
      book.saw('group waited for its turn');
    }
  }

  end(group, error) {
    if (error) this.#failing.add(group);
    else this.#failing.delete(group);
    if (!error && this.#failing.size > 0) this.start.book.saw('group served beside a failing one');
  }

  checkRest() {
    const { calls, clock, options } = this.start;
    for (const group of GROUPS) {
      const write = this.#mayBeCalled(group) && this.#dueWrite(group);
      if (!write) {
        this.#ready.delete(group);
        continue;
      }
      if (!this.#ready.has(group)) this.#ready.set(group, { since: clock.now(), calls: new Map() });
      const isKept = calls.hasPlace && !options.rateLimit;
      const isLate = isKept && this.#isPastGrace(this.#ready.get(group).since);
      check(!isLate, 'isolation', `#${write.id} is due, and waits beside a free place`);
    }
    this.#checkCounts();
  }

  /** A pause or a clear takes groups out of the line. */
  forgetLine() {
    this.#ready.clear();
  }

  #isPastGrace(since) {
    return this.start.clock.now() - since >= this.graceMs;
  }

  /** A stored batch is loaded whole, and in a small buffer may leave no room to load another. */
  get #mayWaitForRoom() {
    const { options, journal } = this.start;
    return Boolean(options.capacityBytes ?? options.capacity < 1000) && journal?.unread().size > 0;
  }

  #mayBeCalled(group) {
    const { calls, shared, isPaused, isStopping, mayWaitForDisk } = this.start;
    const isOpen = !isPaused && !isStopping && !mayWaitForDisk && !shared.breaker;
    return isOpen && !this.#mayWaitForRoom && !this.#failing.has(group) && !calls.isRunning(group);
  }

  #dueWrite(group) {
    const { book, clock } = this.start;
    return book.writes.find(
      (write) =>
        write.group === group &&
        write.offeredIn !== book.life &&
        (write.life < book.life || write.dueAt <= clock.now()) &&
        book.isPending(write),
    );
  }

  #checkCounts() {
    const { book, options } = this.start;
    const { groups, size, inFlight, parked, journal, deadLettered, state } = this.start.stats();
    // The try of a parked batch may outlast its letters, so such groups are counted at the end.
    const mayTry = book.writes.some((write) => write.wasParked);
    if (size + inFlight + parked === 0 && !mayTry && state === 'running' && !journal?.replaying) {
      checkSame(groups.count, 0, 'idle', 'the number of groups in an empty buffer');
    }
    // A replay and a redrive bring back what was taken before, whatever the limits.
    if (book.life > 0) return;
    const { maxGroups = Infinity, groupCapacity = Infinity } = options;
    const holding = groups.top.filter(({ size, inFlight }) => size + inFlight > 0);
    const mayExceed = deadLettered > 0 || this.hasEarlyFlush;
    check(mayExceed || holding.length <= maxGroups, 'limits', 'there are too many groups');
    for (const { group, size, inFlight, parked } of groups.top) {
      const fits = size + inFlight + parked <= groupCapacity;
      check(fits, 'limits', `group ${show(group)} holds more than groupCapacity`);
    }
  }
}

const show = JSON.stringify;
