import { EventEmitter, once } from 'node:events';
import { Queue, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import { describeWithRedis, eventually, latch, useRedis } from './support/harness.js';

// Each test holds plain BullMQ or ioredis to what lib/bullmq/patches.ts takes for granted. If one
// fails after an upgrade, the patch that it names has to follow.
describeWithRedis('the private members that the transport relies on', () => {
  const world = useRedis();

  /** A worker whose calls of these methods are noted. */
  function spiedWorker(methods, options = {}, processor = async () => {}) {
    class Spied extends Worker {}
    const spies = methods.map((name) => {
      expect([name, typeof Worker.prototype[name]]).toEqual([name, 'function']);
      return (Spied.prototype[name] = jest.fn(Worker.prototype[name]));
    });
    const all = { connection: world.admin, prefix: 'buffer', ...options };
    const worker = new Spied('{views}-0', processor, all).on('error', () => {});
    world.later(() => worker.close(true));
    return [worker, ...spies];
  }

  it('processJob, moveToActive: a job is fetched, or follows the one before', async () => {
    await world.addJob({}, 'first');
    await world.addJob({}, 'second');
    const [, processJob, moveToActive] = spiedWorker(['processJob', 'moveToActive']);
    await eventually(() => processJob.mock.calls.length === 2);
    const [first, second] = processJob.mock.calls.map(([job]) => job);
    expect([first.id, second.id]).toEqual(['first', 'second']);
    const fetched = await Promise.all(moveToActive.mock.results.map(({ value }) => value));
    expect(fetched.filter(Boolean)).toHaveLength(1);
    expect(fetched[0]).toBe(first);
  });

  it('createJob: it is given the data as text, and throws if that is no JSON', async () => {
    await world.addJob({ a: 1 }, 'job');
    const [worker, createJob] = spiedWorker(['createJob']);
    await eventually(() => createJob.mock.calls.length > 0);
    const [json, id] = createJob.mock.calls[0];
    expect([json.data, id]).toEqual(['{"a":1}', 'job']);
    expect(() => worker.createJob({ ...json, data: '{' }, id)).toThrow(/JSON/);
  });

  it('checkConnectionError, stalledCheckStopper: the loop that looks for stalled jobs', async () => {
    const [worker, check] = spiedWorker(['checkConnectionError'], { stalledInterval: 3_600_000 });
    await eventually(() => expect(worker.stalledCheckStopper).toEqual(expect.any(Function)));
    expect(check).toHaveBeenCalledWith(expect.any(Function));
    expect(await worker.checkConnectionError(async () => 'passed', 0)).toBe('passed');
    const refuse = () => Promise.reject(new Error('refused'));
    expect(await worker.checkConnectionError(refuse, 0)).toBeUndefined();
  });

  it('duplicate, bzpopmin: a worker copies its client as it is made, and waits on that', async () => {
    const { opened, open } = latch();
    const duplicate = world.admin.duplicate.bind(world.admin);
    const copies = jest.spyOn(world.admin, 'duplicate').mockImplementation((...args) => {
      const copy = duplicate(...args);
      const wait = copy.bzpopmin.bind(copy);
      return Object.assign(copy, { bzpopmin: (...key) => (open(key[0]), wait(...key)) });
    });
    spiedWorker([]);
    expect(copies).toHaveBeenCalledTimes(1);
    expect(await opened).toBe('buffer:{views}-0:marker');
  });

  it('connection, blockingConnection: BullMQ 5 keeps its emitters there', () => {
    const [worker] = spiedWorker([]);
    const hasBackends = 'getBackend' in Queue.prototype;
    const emitters = [world.queue().connection, worker.connection, worker.blockingConnection];
    expect(emitters.map((each) => each instanceof EventEmitter)).toEqual(
      emitters.map(() => !hasBackends),
    );
  });

  it('connect: ioredis reopens a connection through it', async () => {
    const client = new Redis(world.redis.url, { retryStrategy: () => 1 });
    world.later(() => client.disconnect());
    await once(client, 'ready');
    const connect = jest.spyOn(client, 'connect');
    client.stream.destroy();
    await once(client, 'ready');
    expect(connect).toHaveBeenCalledTimes(1);
  });

  it('stream, commandQueue: ioredis shows its socket, and what has no answer yet', async () => {
    const { admin } = world;
    await admin.ping();
    const { bytesRead } = admin.stream;
    const answered = admin.ping();
    expect(admin.commandQueue.length).toBe(1);
    await answered;
    expect(admin.commandQueue.length).toBe(0);
    expect(admin.stream.bytesRead).toBeGreaterThan(bytesRead);
  });
});
