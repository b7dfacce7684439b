import { createRequire } from 'node:module';
import { join } from 'node:path';
import * as bullmq from '../../lib/bullmq/index.js';
import * as core from '../../lib/core/index.js';
import { FIRST_RELEASE, LATEST_RELEASE, releasedBuild } from '../support/released.js';
import {
  describeWithRedis,
  drained,
  eventually,
  hastyClock,
  recorder,
  useRedis,
} from './support/harness.js';

describeWithRedis('a rolling deploy, with a released build and this one on one Redis', () => {
  const world = useRedis();
  const builds = { current: { ...core, ...bullmq } };
  const merge = (previous, next) => ({ ...previous, ...next });

  beforeAll(() => {
    for (const [name, commit] of Object.entries({ first: FIRST_RELEASE, latest: LATEST_RELEASE })) {
      const load = createRequire(join(releasedBuild(commit), 'package.json'));
      builds[name] = { ...load('./dist/esm/core/index.js'), ...load('./dist/esm/bullmq/index.js') };
    }
  }, 180_000);

  function start(build, role, { kind = 'QueueBuffer', ...options } = {}) {
    const transport = builds[build].bullmqTransport({ connection: world.redis.url, role });
    const shape = { name: 'views', partitions: 1, logger: world.logger };
    const buffer = new builds[build][kind]({ ...shape, transport, ...options });
    world.later(() => buffer.stop({ timeoutMs: 200 }));
    return buffer;
  }

  /** Has an instance of `build` fail the batches, and returns its calls. */
  async function park(build, batches, retry = { attempts: 1 }) {
    const sink = recorder(() => Promise.reject(new Error('down')));
    const buffer = start(build, 'both', { processor: sink.processor, retry });
    for (const batch of batches) await (buffer.pushAll(batch), buffer.flush());
    await drained(world);
    await buffer.stop();
    return sink.calls;
  }

  describe.each([
    ['first', 'current'],
    ['current', 'first'],
    ['latest', 'current'],
    ['current', 'latest'],
  ])('from the %s build to the %s', (from, to) => {
    it.each([
      ['QueueBuffer', {}, (buffer) => buffer.push(new Date(5)), new Date(5)],
      [
        'MapBuffer',
        { merge },
        (buffer) => buffer.put('a', { n: 1 }),
        { key: 'a', value: { n: 1 } },
      ],
      ['CounterBuffer', {}, (buffer) => buffer.increment('a', 2), { key: 'a', count: 2 }],
    ])('carries the batch of a %s, with its id', async (kind, options, write, item) => {
      const writer = start(from, 'producer', { kind, ...options });
      write(writer);
      await writer.flush();
      const [{ id }] = await world.queue().getWaiting();
      const sink = recorder();
      start(to, 'consumer', { kind, ...options, processor: sink.processor });
      await drained(world);
      expect(sink.calls).toMatchObject([{ id, batch: [item] }]);
      expect(world.logs).toEqual([]);
    });

    it('carries dead letters, to be listed and redriven with their id', async () => {
      const retry = { attempts: 1, ...(from === 'current' && { autoRedrive: true }) };
      const [{ id }] = await park(from, [[1, 2]], retry);
      const sink = recorder();
      const buffer = start(to, 'both', { processor: sink.processor });
      expect(await buffer.deadLetters()).toMatchObject([{ item: 1 }, { item: 2 }]);
      expect(await buffer.redrive()).toBe(2);
      await drained(world);
      await buffer.stop();

      const next = start('current', 'both', { processor: sink.processor });
      await next.pushAsync(3, { until: 'durable' });
      await drained(world);
      expect(sink.calls).toMatchObject([{ id, batch: [1, 2] }, { batch: [3] }]);
    });
  });

  it('leaves what the first release parked to redrive()', async () => {
    await park('first', [[1]]);
    const sink = recorder();
    const buffer = start('current', 'both', { processor: sink.processor });
    await buffer.pushAsync(2, { until: 'durable' });
    await drained(world);
    expect(sink.items()).toEqual([2]);
    expect(await buffer.deadLetters()).toEqual([
      expect.not.objectContaining({ batchId: expect.anything() }),
    ]);
  });

  it('has the first release pass over a turn to retry, and take a job with a group', async () => {
    await park('current', [[1]], { attempts: 1, autoRedrive: true });
    const retry = { initialDelayMs: 1, maxDelayMs: 1 };
    const stuck = recorder(() => new Promise(() => {}));
    const leaving = start('current', 'consumer', {
      processor: stuck.processor,
      retry,
      clock: hastyClock,
    });
    await eventually(() => stuck.calls.length === 1);
    await leaving.stop({ timeoutMs: 1 });
    await eventually(async () =>
      expect(await world.queue().getWaiting()).toMatchObject([{ name: 'retry' }]),
    );
    await world.addJob({ v: 1, id: 'a', trigger: 'size', bytes: 0, group: 5, items: 'AAAAAQc=' });

    const sink = recorder();
    const buffer = start('first', 'consumer', { processor: sink.processor });
    await drained(world);
    expect(sink.items()).toEqual([7]);
    expect(await buffer.deadLetters()).toMatchObject([{ item: 1, reason: 'exhausted' }]);
  });

  it('keeps an outdated patch parked when it is the first release that redrives', async () => {
    const sink = recorder(([{ value }]) => value.old && Promise.reject(new Error('down')));
    const options = { kind: 'MapBuffer', merge, retry: { attempts: 1 } };
    const writer = start('first', 'producer', options);
    start('current', 'consumer', { ...options, processor: sink.processor });
    for (const patch of [{ old: 1 }, { new: 1 }])
      await writer.putAsync('a', patch, { until: 'durable' });
    await drained(world);
    await writer.redrive();
    await drained(world);
    expect(sink.calls).toHaveLength(2);
    expect(await writer.deadLetters()).toMatchObject([{ item: { value: { old: 1 } } }]);
  });
});
