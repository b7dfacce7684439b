import { DispenserBuffer } from '../../lib/core/index.js';
import { FakeClock } from '../support/fake-clock.js';

export const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);

const running = [];

afterEach(async () => {
  for (const { dispenser, clock } of running.splice(0)) await clock.until(dispenser.stop());
});

/** A Dispenser on a fake clock, which is stopped after the test. */
export function setup(options = {}) {
  const clock = new FakeClock();
  const logger = { warn: jest.fn(), error: jest.fn() };
  const dispenser = new DispenserBuffer({ name: 'jobs', clock, logger, ...options });
  running.push({ dispenser, clock });

  /** Subscribes with this demand, and records each delivery before `handler` sees it. */
  const take = (demand, handler = undefined, subscribeOptions = undefined) => {
    const got = [];
    const subscription = dispenser.subscribe((events) => {
      got.push([...events]);
      return handler?.(events, subscription);
    }, subscribeOptions);
    subscription.ask(demand);
    return Object.assign(subscription, { got });
  };
  return { dispenser, clock, logger, take };
}

/** A promise with the means to settle it. */
export function pending() {
  let resolve, reject;
  const promise = new Promise((...settlers) => ([resolve, reject] = settlers));
  return { promise, resolve, reject };
}
