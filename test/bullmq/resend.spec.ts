import { levelJournal } from '../../lib/journal/index.js';
import {
  consumer,
  describeWithRedis,
  drained,
  eventually,
  producer,
  recorder,
  scratch,
  send,
  useRedis,
} from './support/harness.js';
import { startProxy } from './support/lossy-proxy.js';

describeWithRedis('sending a batch again', () => {
  const world = useRedis();

  /** Sends ['once'], which is processed and removed while its producer hears nothing. */
  async function loseReply(options = {}) {
    const proxy = await startProxy(world);
    const sink = recorder();
    consumer(world, { processor: sink.processor });
    const writer = producer(world, { ...options, via: { connection: proxy.url } });
    await send(writer, ['before']);
    proxy.loseReplyToNextJob();
    send(writer, ['once']).catch(() => undefined);
    await eventually(() => sink.calls.length === 2);
    await drained(world);
    expect(writer.stats()).toMatchObject({ processed: 1, inFlight: 1 });
    return { proxy, sink, writer };
  }

  it('adds no second job after a lost reply, though the first is finished and gone', async () => {
    const { proxy, sink, writer } = await loseReply();
    proxy.mend();
    await send(writer, ['after']);
    await drained(world);
    expect(sink.items()).toEqual(['before', 'once', 'after']);
  });

  it('adds none when it comes from the journal of a restarted producer', async () => {
    const directory = await scratch(world);
    const { sink, writer } = await loseReply({ journal: levelJournal({ directory }) });
    expect((await writer.stop({ timeoutMs: 50 })).undelivered).toEqual(['once']);
    // Other producers' traffic must not wear the receipt out.
    await send(producer(world), ['other'], ['other']);

    const restarted = producer(world, { journal: levelJournal({ directory }) });
    await send(restarted, ['after']);
    await drained(world);
    expect(restarted.stats().processed).toBe(2);
    expect(sink.items()).toEqual(['before', 'once', 'other', 'other', 'after']);
  });

  it('lets the journal cover items until Redis has them, and no longer', async () => {
    const directory = await scratch(world);
    const start = () => producer(world, { journal: levelJournal({ directory }) });
    await world.redis.kill();
    const first = start();
    await first.pushAsync('kept', { until: 'durable' });
    expect(await first.stop({ timeoutMs: 50 })).toMatchObject({ deadLettered: 0 });

    await world.redis.restart();
    const second = start();
    await send(second, ['new']);
    await second.stop();
    const third = start();
    await send(third, []);
    expect(third.stats().written).toBe(0);

    const sink = recorder();
    consumer(world, { processor: sink.processor });
    await drained(world);
    expect(sink.items()).toEqual(['kept', 'new']);
  });
});
