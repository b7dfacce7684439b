import { LeakyBucketRateLimiter } from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';

function setUp(options = {}) {
  const clock = new FakeClock();
  const bucket = new LeakyBucketRateLimiter({
    capacity: 2,
    leakIntervalMs: 100,
    clock,
    ...options,
  });
  const turns = [];
  const queue = (names) =>
    [...names].map((name) => bucket.call(() => turns.push(`${name}@${clock.time}`)));
  return { clock, bucket, turns, queue };
}

describe('LeakyBucketRateLimiter', () => {
  it('spaces calls in order of arrival, and holds a timer only while some wait', async () => {
    const { clock, turns, queue } = setUp();
    queue('a');
    expect(clock.timers.size).toBe(0);
    queue('bc');
    expect([...clock.timers]).toMatchObject([{ keepsAlive: true }]);
    await clock.advance(200);
    expect(turns).toEqual(['a@0', 'b@100', 'c@200']);
    expect(clock.timers.size).toBe(0);
  });

  it('rejects when capacity already wait, until a place is free', async () => {
    const { clock, bucket, turns, queue } = setUp();
    queue('ab');
    expect(bucket.isBlocking()).toBe(false);
    queue('c');
    await clock.advance(40);
    expect(bucket.isBlocking()).toBe(true);
    await expect(bucket.challenge()).rejects.toMatchObject({ retryAfterMs: 60 });
    await clock.advance(60);
    queue('d');
    await clock.advance(1000);
    expect(turns.at(-1)).toBe('d@300');
  });

  it('saves up no burst while unused', async () => {
    const { clock, turns, queue } = setUp();
    await clock.advance(5000);
    queue('ab');
    await clock.advance(100);
    expect(turns).toEqual(['a@5000', 'b@5100']);
  });

  it('keeps the gap and the order when its timer is late', async () => {
    const { clock, bucket, turns, queue } = setUp({ capacity: 5 });
    queue('abc');
    await clock.settle();
    clock.time = 950;
    expect(bucket.tryAcquire()).toBeGreaterThan(0);
    queue('d');
    await clock.advance(1000);
    expect(turns).toEqual(['a@0', 'b@950', 'c@1050', 'd@1150']);
  });

  it('gives tryAcquire a turn only behind those who wait', async () => {
    const { clock, bucket, queue } = setUp();
    expect([bucket.tryAcquire(), bucket.tryAcquire()]).toEqual([0, 100]);
    queue('ab');
    expect(bucket.tryAcquire()).toBe(300);
    await clock.advance(300);
    expect(bucket.tryAcquire()).toBe(0);
  });

  it('is idle once a call would pass without waiting', async () => {
    const { clock, bucket } = setUp({ capacity: 0 });
    await bucket.challenge();
    clock.time = 99;
    expect([bucket.isIdle(), bucket.isBlocking()]).toEqual([false, true]);
    clock.time = 100;
    expect([bucket.isIdle(), bucket.isBlocking()]).toEqual([true, false]);
  });

  it('gives the next turn at once on reset, and strands nobody', async () => {
    const { clock, bucket, turns, queue } = setUp();
    queue('abc');
    await clock.advance(10);
    bucket.reset();
    expect(clock.timers.size).toBe(1);
    await clock.advance(1000);
    expect(turns).toEqual(['a@0', 'b@10', 'c@110']);
  });
});
