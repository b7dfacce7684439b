import { Cluster } from 'ioredis';
import { MapBuffer, NonRetryableError } from '../../lib/core/index.js';
import {
  describeWithRedis,
  eventually,
  formCluster,
  instance,
  range,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

describeWithRedis('Redis Cluster', () => {
  const world = useRedis({ cluster: true });

  it('serves sends, dead letters and redrives, with all keys of a buffer in one slot', async () => {
    const { admin } = world;
    await formCluster(world);
    const cluster = new Cluster([{ host: '127.0.0.1', port: world.redis.port }]);
    world.later(() => cluster.disconnect());

    const sink = recorder((_, { trigger }) => {
      if (trigger !== 'redrive') throw new NonRetryableError();
    });
    const buffer = instance(world, {
      kind: MapBuffer,
      name: '{}: a',
      partitions: 3,
      processor: sink.processor,
      via: { connection: cluster },
    });
    await send(
      buffer,
      range(40).map((key) => [key, 'value']),
    );
    await eventually(async () => (await buffer.deadLetters()).length === 40);
    const keys = await world.keys();
    const slots = await Promise.all(keys.map((key) => admin.cluster('KEYSLOT', key)));
    expect(keys.length).toBeGreaterThan(10);
    expect(new Set(slots).size).toBe(1);

    expect(await buffer.redrive()).toBe(40);
    await eventually(() => sink.items().length === 80);
    await buffer.stop();
    expect(await cluster.ping()).toBe('PONG');
  });
});
