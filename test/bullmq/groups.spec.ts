import { CounterBuffer, NonRetryableError } from '../../lib/core/index.js';
import {
  consumer,
  describeWithRedis,
  drained,
  eventually,
  failing,
  instance,
  producer,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

const groupBy = (item) => item[0];
const ON_TRAFFIC = { attempts: 1, autoRedrive: true, maxDelayMs: 3_600_000 };
const EACH_SECOND = { attempts: 1, autoRedrive: true, initialDelayMs: 1, maxDelayMs: 1 };

describeWithRedis('groups through the transport', () => {
  const world = useRedis();
  const callsOf = (sink) => sink.calls.map(({ group, batch }) => [group, ...batch]);
  const lettersOf = async (buffer) =>
    (await buffer.deadLetters()).map(({ group, item }) => [group, item]);

  it('reach the processor, events and letters, one to a job', async () => {
    await send(producer(world, { groupBy }), [[1], ['1'], [1]]);
    const sink = recorder((_, { group }) => {
      if (group === 1) throw new NonRetryableError('bad');
    });
    const buffer = consumer(world, { groupBy, processor: sink.processor });
    const started = [];
    buffer.on('processing:start', ({ group }) => started.push(group));
    await drained(world);

    expect(callsOf(sink)).toEqual([
      [1, [1], [1]],
      ['1', ['1']],
    ]);
    expect(started).toEqual([1, '1']);
    expect(await buffer.deadLetters()).toMatchObject([{ group: 1 }, { group: 1 }]);
  });

  it('split a job from before groupBy, and park each group apart', async () => {
    await send(producer(world), ['a1', 'b1', '', 'c1', 'a2', 'd1', 'b2'], ['e1', 'e2']);
    const jobIds = (await world.queue().getWaiting()).map(({ data }) => data.id);
    const sink = recorder((_, { group }) => {
      if (group === 'b') throw new NonRetryableError('bad');
      if (group === 'c') throw new Error('down');
    });
    const retry = { attempts: 1, isolate: true };
    const buffer = consumer(world, { groupBy, retry, processor: sink.processor });
    await drained(world);

    expect(callsOf(sink).map(String)).toEqual(
      'a,a1,a2 b,b1,b2 b,b1 b,b2 c,c1 d,d1 e,e1,e2'.split(' '),
    );
    const ids = sink.calls.map(({ id }) => id);
    expect(new Set(ids).size).toBe(ids.length);
    expect(ids.filter((id) => jobIds.includes(id))).toEqual([ids.at(-1)]);
    expect(await lettersOf(buffer)).toEqual([
      ['b', 'b1'],
      ['b', 'b2'],
      [undefined, ''],
      ['c', 'c1'],
    ]);
    await world.logged(/split a batch from before groupBy was set/);
  });

  it("split a Counter's job by its keys", async () => {
    const old = producer(world, { kind: CounterBuffer });
    await old.ready();
    for (const key of ['a1', 'b1']) old.increment(key);
    await old.flush();
    const sink = recorder();
    consumer(world, { kind: CounterBuffer, groupBy, processor: sink.processor });
    await drained(world);

    expect(callsOf(sink)).toMatchObject([
      ['a', { key: 'a1' }],
      ['b', { key: 'b1' }],
    ]);
  });

  it('split a batch that was parked before groupBy, and heal past a dead group', async () => {
    const old = failing(world, { retry: ON_TRAFFIC });
    await send(old.buffer, ['a1', '', 'b1', 'b2']);
    await drained(world);
    await old.buffer.stop();

    const sink = recorder((_, { group }) => {
      if (group !== 'b') throw new Error('down');
    });
    const buffer = consumer(world, { groupBy, retry: EACH_SECOND, processor: sink.processor });
    await buffer.ready();
    await eventually(async () =>
      expect(await lettersOf(buffer)).toEqual([
        ['a', 'a1'],
        [undefined, ''],
      ]),
    );
    expect(callsOf(sink).filter(([group]) => group !== 'a')).toEqual([['b', 'b1', 'b2']]);
    await world.logged(/split a batch from before groupBy was set/);
  });

  it("leave another group's parked batch in order", async () => {
    const { buffer, sink } = failing(world, { groupBy, retry: ON_TRAFFIC });
    await send(buffer, ['a1']);
    await drained(world);
    sink.isUp = true;
    await send(buffer, ['b1'], ['a2']);
    await drained(world);

    expect(sink.delivered).toEqual(['b1', 'a1', 'a2']);
  });

  it('are left to other instances by one that is paused, until it resumes', async () => {
    const [resting, working] = [recorder(), recorder()];
    const paused = instance(world, { groupBy, processor: resting.processor });
    paused.pause();
    await send(paused, ['a1']);
    const queue = world.queue();
    await eventually(async () => (await queue.getJobs())[0].attemptsStarted > 0);
    const other = consumer(world, { groupBy, processor: working.processor });
    await drained(world);
    await other.stop();
    expect([resting.items(), working.items()]).toEqual([[], ['a1']]);

    await send(paused, ['a2']);
    paused.resume();
    await drained(world);
    expect(resting.items()).toEqual(['a2']);
  });
});
