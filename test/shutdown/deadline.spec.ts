import timers from 'node:timers/promises';
import { Deadline } from '../../lib/core/runtime/deadline.js';

afterEach(() => void jest.restoreAllMocks());

describe("a wait of the shutdown under node:test's mock timers", () => {
  it('ends although the clock and the timers of node:timers/promises stand still', async () => {
    jest.spyOn(performance, 'now').mockReturnValue(0);
    const frozen = jest.spyOn(timers, 'setTimeout').mockReturnValue(new Promise(() => {}));
    const deadline = Deadline.polled(30);

    const wait = deadline.waitWhile(() => true);
    expect(frozen).not.toHaveBeenCalled();
    await wait;

    expect(deadline.hasPassed).toBe(true);
  });
});
