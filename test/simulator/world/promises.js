import { check, checkSame } from '../model/check.js';

/** A promise that the buffer has returned, and how the model expects it to end. */
class Tracked {
  expected = undefined;
  actual = undefined;

  constructor(name, signal) {
    Object.assign(this, { name, signal });
  }

  /** The first word counts. */
  expect(ending) {
    this.expected ??= ending;
  }
}

/** Checks that each promise settles, no sooner or later than it should, and in the right way. */
export class Promises {
  open = new Set();

  constructor(life) {
    this.life = life;
  }

  create(name, signal) {
    const tracked = new Tracked(name, signal);
    this.open.add(tracked);
    return tracked;
  }

  /** `judge` is for a promise whose ending the model cannot tell in advance. */
  follow(tracked, promise, judge) {
    const end = (actual, value) =>
      this.life.callback('settled', () => {
        this.life.observe();
        this.open.delete(tracked);
        if (actual === 'BUFFER_ABORTED' && tracked.signal?.aborted) return;
        if (judge?.(actual, value)) return;
        checkSame(actual, tracked.expected ?? 'pending', 'promises', tracked.name);
      });
    promise.then(
      (value) => end('resolved', value),
      (error) => end([error.code ?? error.message, error.outcome].join(' ').trim()),
    );
  }

  checkRest(now) {
    for (const { name, expected, signal, deadline, isOwed } of this.open) {
      const isDue = expected || signal?.aborted || deadline <= now || isOwed?.();
      check(!isDue, 'promises', `${name} should have settled`);
    }
  }
}
