import { setTimeout as delay } from 'node:timers/promises';
import {
  anotherRedis,
  caughtUp,
  consumer,
  describeWithRedis,
  drained,
  eventually,
  hastyClock,
  instance,
  launch,
  producer,
  recorder,
  replicaOf,
  send,
  SHORT_LOCK,
  useRedis,
} from './support/harness.js';
import { startProxy } from './support/lossy-proxy.js';

describeWithRedis('a primary that changes or goes silent', () => {
  const world = useRedis();
  const isConnected = (buffer) => buffer.stats().transport.connected;

  async function startSentinel() {
    const replica = await replicaOf(world);
    const sentinel = await anotherRedis(world, {
      sentinel: [`sentinel monitor main 127.0.0.1 ${world.redis.port} 1`],
    });
    const connection = { sentinels: [{ host: '127.0.0.1', port: sentinel.port }], name: 'main' };
    // It refuses until it has heard from the replica.
    const failOver = () => eventually(() => sentinel.admin.call('SENTINEL', 'FAILOVER', 'main'));
    return { replica, connection, failOver };
  }

  it('gets no batch once Sentinel has begun to replace it', async () => {
    const { replica, connection, failOver } = await startSentinel();
    const writer = producer(world, { via: { connection } });
    let written = 0;
    let isWriting = true;
    const writing = (async () => {
      for (; isWriting; await delay(10)) await writer.pushAsync(written++, { until: 'durable' });
    })();
    await eventually(() => written > 5);
    await failOver();
    await world.logged('Sentinel names a new primary');
    const atFailover = written;
    await eventually(() => written > atFailover + 5);
    isWriting = false;
    await writing;

    expect(await replica.admin.role()).toContain('master');
    const kept = await replica.admin.llen('buffer:{views}-0:wait');
    // Only the one that was on its way when the failover began can have come too late.
    expect(written - kept).toBeLessThanOrEqual(1);
    const sink = recorder();
    consumer(world, { processor: sink.processor, via: { connection } });
    await eventually(() => sink.calls.length === kept);
    expect(sink.items().at(-1)).toBe(written - 1);
  });

  it('does not keep a script alive for the sake of its Sentinels', async () => {
    const { connection } = await startSentinel();
    const gone = await anotherRedis(world);
    await gone.kill();
    connection.sentinels.push({ host: '127.0.0.1', port: gone.port });
    const script = launch(world, 'short-script.js', JSON.stringify(connection), 'producer', 'json');
    expect(await script.ended).toEqual({ code: 0, stderr: '' });
  });

  it('is left once it is demoted, for whatever its address then leads to', async () => {
    const replica = await replicaOf(world);
    const proxy = await startProxy(world);
    const sink = recorder();
    const via = { connection: proxy.url };
    const buffer = instance(world, { processor: sink.processor, via, clock: hastyClock });
    await send(buffer, [1]);
    await drained(world);
    await caughtUp(world);

    await replica.admin.replicaof('NO', 'ONE');
    await world.admin.replicaof('127.0.0.1', replica.port);
    await world.logged('READONLY: it is a replica');
    await eventually(() => !isConnected(buffer));
    const sent = send(buffer, [2]);
    proxy.moveTo(replica);
    await sent;
    await eventually(() => expect(sink.items()).toEqual([1, 2]));
    await eventually(() => isConnected(buffer));
  });

  it('is left when it hangs, though its sockets stay open', async () => {
    const replica = await replicaOf(world);
    const proxy = await startProxy(world);
    const writer = producer(world, { via: { connection: proxy.url }, clock: hastyClock });
    await send(writer, [1]);
    await caughtUp(world);
    world.redis.pause();
    await replica.admin.replicaof('NO', 'ONE');
    const sent = send(writer, [2]);
    // The next connection hangs too, in its handshake.
    await world.logged('has stopped answering');
    await delay(300);
    proxy.moveTo(replica);
    await sent;
    expect(await replica.admin.llen('buffer:{views}-0:wait')).toBe(2);
  });

  it('is reached anew by producer and workers when their sockets go silent', async () => {
    const proxy = await startProxy(world);
    const sink = recorder();
    const via = { connection: proxy.url, worker: SHORT_LOCK };
    const buffer = instance(world, { processor: sink.processor, via, clock: hastyClock });
    await send(buffer, [1]);
    await drained(world);
    proxy.silence();
    await send(buffer, [2]);
    await eventually(() => sink.items().includes(2));
    await eventually(() => isConnected(buffer));
  });
});
