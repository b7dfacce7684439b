import * as bullmq from 'bullmq';
import { Redis } from 'ioredis';
import { nameFailure } from '../../lib/bullmq/transport.error.js';
import { levelJournal } from '../../lib/journal/index.js';
import {
  anotherRedis,
  consumer,
  describeWithRedis,
  drained,
  eventually,
  failing,
  instance,
  producer,
  range,
  recorder,
  scratch,
  send,
  useRedis,
} from './support/harness.js';

const LAYOUT = 'buffer:{views}:layout';

describeWithRedis('a Redis that loses data', () => {
  const world = useRedis();

  it.each([
    ['is flushed', 3, () => world.admin.flushall()],
    ['restarts from an old snapshot', 2, () => world.redis.restart()],
  ])('is reported when it %s', async (_, missing, mishap) => {
    const writer = producer(world);
    await send(writer, [1]);
    await world.admin.save();
    await send(writer, [2], [3]);
    await mishap();
    await send(writer, [4]);
    await world.logged(`Confirmed batches may be gone: it has forgotten at least ${missing} `);
  });

  it('is not reported for busy instances, nor for a restart that kept all', async () => {
    const shape = { partitions: 4, partitioner: 'roundRobin', processingBatchSize: 1 };
    const buffers = range(2).map(() => producer(world, shape));
    await Promise.all(buffers.map((buffer) => send(buffer, range(200))));
    await world.admin.save();
    await world.redis.restart();
    await Promise.all(buffers.map((buffer) => send(buffer, [1])));
    await Promise.all(buffers.map((buffer) => buffer.stop()));
    expect(world.logs.join()).not.toContain('lost data');
  });
});

describeWithRedis('a partition count that is lowered with jobs left', () => {
  const world = useRedis();

  beforeEach(async () => {
    const old = producer(world, { partitions: 4, partitioner: 'roundRobin' });
    await send(old, range(4));
    await old.stop();
    await world.admin.del(LAYOUT);
  });

  it('is refused, until the former count has taken them', async () => {
    await expect(producer(world, { partitions: 2 }).ready()).rejects.toMatchObject({
      code: 'BUFFER_TRANSPORT_MISMATCH',
      message: expect.stringMatching(/holds 2 jobs .* Run with partitions: 4/),
    });
    const sink = recorder();
    const former = consumer(world, { partitions: 4, processor: sink.processor });
    await eventually(() => sink.calls.length === 4);
    await eventually(() => former.stats().transport.backlog === 0);
    await former.stop();
    await world.admin.del(LAYOUT);
    await producer(world, { partitions: 2 }).ready();
  });

  it('is reported if an earlier release has let it happen', async () => {
    await world.admin.set(LAYOUT, 'queue/1');
    await producer(world).ready();
    await world.logged('holds 3 jobs that an instance with partitions: 1 never takes');
  });
});

describeWithRedis('an ACL that stops a script half way', () => {
  const world = useRedis();
  const setRules = (...rules) => world.admin.call('ACL', 'SETUSER', 'app', ...rules);
  const asApp = () => ({ connection: world.redis.url.replace('//', '//app:pass@') });
  const retry = { initialDelayMs: 5 };
  beforeEach(() => setRules('on', '>pass', '~*', '+@all'));

  async function delivered() {
    const sink = recorder();
    consumer(world, { processor: sink.processor });
    await drained(world);
    return sink.items();
  }

  it.each([
    ['producer', '-@stream', 'XADD'],
    ['consumer', '-rpush', 'RPUSH'],
  ])('refuses the boot of a %s with %s', async (role, rule, command) => {
    await setRules(rule);
    const options = { via: { ...asApp(), role }, ...(role === 'consumer' && { processor() {} }) };
    await expect(instance(world, options).ready()).rejects.toMatchObject({
      code: 'BUFFER_TRANSPORT_DENIED',
      message: expect.stringContaining(`must allow ${command}`),
    });
  });

  it.each(['hmset', 'xadd', 'lpush', 'zadd'])(
    'has the batch delivered once when %s is allowed again',
    async (command) => {
      const writer = producer(world, { via: asApp(), retry });
      await send(writer, [1]);
      await setRules(`-${command}`);
      const sent = send(writer, [2]);
      await world.logged("the user's ACL forbids a command");
      await setRules('+@all');
      await sent;
      expect(await delivered()).toEqual([1, 2]);
    },
  );

  it('has it delivered from the journal of a producer that could not clean up', async () => {
    const directory = await scratch(world);
    const start = () => producer(world, { via: asApp(), journal: levelJournal({ directory }) });
    const first = start();
    await first.ready();
    await setRules('-xadd', '-lrange');
    send(first, [1]).catch(() => undefined);
    await world.logged("the user's ACL forbids a command");
    await first.stop({ timeoutMs: 50 });
    await setRules('+@all');
    await send(start(), [2]);
    expect(await delivered()).toEqual([1, 2]);
  });

  it("has it delivered too when another group's batch is replayed first", async () => {
    const directory = await scratch(world);
    const start = () =>
      producer(world, { via: asApp(), groupBy: String, journal: levelJournal({ directory }) });
    const first = start();
    await first.ready();
    await setRules('-xadd', '-lrange');
    first.pushAll([1, 2]);
    first.flush({ group: '2' }).catch(() => undefined);
    await world.logged("the user's ACL forbids a command");
    await first.stop({ timeoutMs: 50 });
    await setRules('+@all');
    await send(start(), [3]);
    expect((await delivered()).sort()).toEqual([1, 2, 3]);
  });

  it('leaves the letters of a redrive parked, to be redriven later', async () => {
    const { buffer, sink } = failing(world);
    await send(buffer, [1]);
    await drained(world);
    sink.isUp = true;
    const desk = producer(world, { via: asApp() });
    await desk.ready();
    await setRules('-xadd');
    await expect(desk.redrive()).rejects.toMatchObject({ code: 'BUFFER_TRANSPORT_DENIED' });
    expect(await buffer.redrive()).toBe(1);
    await eventually(() => expect(sink.delivered).toEqual([1]));
  });
});

describeWithRedis("the app's own settings for ioredis and BullMQ", () => {
  const world = useRedis();

  async function roundTrip(via) {
    const sink = recorder();
    const buffer = instance(world, { processor: sink.processor, via });
    await send(buffer, [1], [2]);
    await eventually(() => expect(sink.items()).toEqual([1, 2]));
    await eventually(async () => (await world.admin.llen('buffer:{views}-0:active')) === 0);
    expect(await buffer.deadLetters()).toEqual([]);
    await buffer.stop();
    expect(world.logs).toEqual([]);
  }

  it.each([{ stringNumbers: true }, { replyMapping: 'resp3' }, { socketTimeout: 1 }])(
    'do not reach the transport through a client with %j',
    (options) =>
      roundTrip({ connection: new Redis(world.redis.url, { ...options, lazyConnect: true }) }),
  );

  // BullMQ 5 has no other backends.
  (bullmq.setDefaultBackendFactory ? it : it.skip)('do not choose its backend', async () => {
    const factory = jest.fn(bullmq.createRedisBackend);
    bullmq.setDefaultBackendFactory(factory);
    world.later(() => bullmq.setDefaultBackendFactory());
    await roundTrip({});
    expect(factory).not.toHaveBeenCalled();
  });
});

describeWithRedis('a failure of Redis', () => {
  const world = useRedis();

  it('is named by what it means when the address is that of a cluster', async () => {
    const node = await anotherRedis(world, { cluster: true });
    producer(world, { via: { connection: node.url } });
    await world.logged('CLUSTERDOWN: the cluster does not serve this slot');
  });

  it('is named when the db does not exist', async () => {
    producer(world, { via: { connection: `${world.redis.url}/99` } });
    await world.logged('it has no such db');
  });

  it.each([
    ["ERR unknown command 'eval', with args beginning with: 'secret'", /^ERR: it lacks a command/],
    ["ERR Error running script (call to f_1): @user_script:8: -OOM 'secret'", /^OOM: it is at max/],
    ['NEWCODE about secret', /^NEWCODE$/],
  ])('is named without its text: %s', (message, name) => {
    const named = nameFailure(Object.assign(new Error(message), { name: 'ReplyError' }));
    expect(named).toMatch(name);
    expect(named).not.toContain('secret');
  });
});
