import { counter, fail, hang, manual, map, queue, range, watch, withCode } from './harness.js';

const processed = { until: 'processed' };
const timedOut = (maybeDelivered) => ({
  state: 'rejected',
  value: expect.objectContaining({ code: 'BUFFER_TIMEOUT', maybeDelivered }),
});

describe('deadlineMs', () => {
  it('takes back what has been in no call, and says of the rest that it may land', async () => {
    const sink = manual();
    const { buffer, clock, batches } = queue({ deadlineMs: 100, processor: sink.processor });
    const called = watch(buffer.pushAsync('called', processed));
    await clock.advance(10);
    const waiting = watch(buffer.pushAsync('waiting', processed));
    buffer.push('plain');
    await clock.advance(89);
    expect([called.state, waiting.state]).toEqual(['pending', 'pending']);
    await clock.advance(1);
    expect([called, waiting.state]).toEqual([timedOut(true), 'pending']);
    await clock.advance(10);
    expect(waiting).toEqual(timedOut(false));

    sink.succeed();
    await clock.advance(5000);
    expect(batches()).toEqual([['called'], ['plain']]);
    expect(buffer.stats()).toMatchObject({ written: 3, removed: 1 });
  });

  it('counts the wait for room, and ends it', async () => {
    const sink = manual();
    const { buffer, clock } = queue({ capacity: 1, deadlineMs: 100, processor: sink.processor });
    buffer.push(0);
    const [first, second] = [1, 2].map((n) => watch(buffer.pushAsync(n, processed)));
    await clock.advance(60);
    sink.succeed();
    await clock.advance(40);
    expect([first, second]).toEqual([timedOut(true), timedOut(false)]);
    expect(buffer.stats()).toMatchObject({ written: 2, rejected: 1 });
  });

  it("of a write replaces the buffer's, and each ends at its own time, on one timer", async () => {
    const { buffer, clock } = queue({ deadlineMs: 5, processor: hang });
    buffer.pause();
    const ended = new Map();
    const deadlines = range(500).map((n) => 1 + ((n * 7919) % 499));
    const signals = deadlines.map(() => new AbortController());
    deadlines.forEach((deadlineMs, n) => {
      const write = buffer.pushAsync(n, { ...processed, deadlineMs, signal: signals[n].signal });
      write.catch((error) => ended.set(n, error.timeoutMs && clock.now()));
    });
    expect(clock.timers.size).toBe(1);
    for (const n of range(100)) signals[n * 5].abort();
    const endless = watch(buffer.pushAsync('x', { ...processed, deadlineMs: Infinity }));
    await clock.advance(1000);

    const expected = deadlines.map((ms, n) => (n % 5 === 0 ? undefined : ms));
    expect(range(500).map((n) => ended.get(n))).toEqual(expected);
    expect(endless.state).toBe('pending');
  });

  it('leaves no timer once its writes are answered', async () => {
    const { buffer, clock } = queue({ deadlineMs: 100 });
    await clock.until(Promise.all(range(50).map((n) => buffer.pushAsync(n, processed))));
    await clock.settle();
    expect(clock.timers.size).toBe(0);
  });

  it.each([
    ['Map', map, (buffer) => buffer.putAsync('key', 1, processed)],
    ['Counter', counter, (buffer) => buffer.incrementAsync('key', 1, processed)],
  ])("leaves a %s's entry, which may hold other writes", async (_, make, write) => {
    const { buffer, clock } = make({ deadlineMs: 100 });
    buffer.pause();
    const seen = watch(write(buffer));
    await clock.advance(100);
    expect([seen, buffer.size()]).toEqual([timedOut(true), 1]);
  });

  it('lets go of a group whose only item is taken back', async () => {
    const { buffer, clock } = queue({ deadlineMs: 100, groupBy: String });
    buffer.pause();
    watch(buffer.pushAsync(1, processed));
    await clock.advance(100);
    expect(buffer.stats().groups.count).toBe(0);
  });

  it.each([-1, 'soon', NaN])('cannot be %s', async (deadlineMs) => {
    const refused = withCode('BUFFER_INVALID_OPTIONS');
    expect(() => queue({ deadlineMs })).toThrow(refused);
    await expect(queue().buffer.pushAsync(1, { deadlineMs })).rejects.toEqual(refused);
  });
});

describe('a buffer that parked letters have filled', () => {
  it('names the cause and the cure, in the timeout and in the log', async () => {
    const { buffer, clock, logs } = queue({ capacity: 4, processor: fail, retry: { attempts: 1 } });
    await clock.until(Promise.allSettled(range(4).map((n) => buffer.pushAsync(n, processed))));
    const seen = watch(buffer.pushAsync(5));
    await clock.advance(5000);

    const advice = expect.stringMatching(/4 parked dead letters take up .* clearDeadLetters\(\)/);
    expect([seen.value.message, logs.at(-1)]).toEqual([advice, advice]);
  });
});
