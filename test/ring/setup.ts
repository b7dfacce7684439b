import { RingBuffer } from '../../lib/core/index.js';
import { FakeClock } from '../support/fake-clock.js';

const running = [];

afterEach(() => Promise.all(running.splice(0).map((ring) => ring.stop())));

/** A Ring of four slots on a fake clock, which is stopped after the test. */
export function setup(options = {}) {
  const clock = new FakeClock();
  const logger = { warn: jest.fn(), error: jest.fn() };
  const ring = new RingBuffer({ name: 'feed', capacity: 4, clock, logger, ...options });
  running.push(ring);
  const write = (events) => [...events].map((event) => ring.write(event));
  return { ring, clock, logger, write };
}

/** Runs a loop over the reader, and shows what it has got so far. */
export function follow(reader) {
  const got = [];
  const ended = (async () => {
    for await (const entry of reader) got.push(entry);
  })();
  return { got, ended };
}
