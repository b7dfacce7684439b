import { MapBuffer, NonRetryableError, PartialBatchError } from '../../lib/core/index.js';
import {
  consumer,
  describeWithRedis,
  drained,
  eventually,
  instance,
  producer,
  range,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

describeWithRedis('a batch that is divided inside its job', () => {
  const world = useRedis();
  const retry = { isolate: true, attempts: 1 };
  const never = () => new Promise(() => {});
  const seen = (calls) => calls.map(({ id, batch }) => ({ id, batch }));

  /** Has one instance make `count` calls and give the job up, and another finish it. */
  async function handOver(count, act, options = {}) {
    const first = recorder((...args) => (first.calls.length === count ? never() : act(...args)));
    const leaving = consumer(world, { processor: first.processor, retry, ...options });
    await eventually(() => first.calls.length === count);
    await leaving.stop({ timeoutMs: 1 });
    const second = recorder();
    const buffer = consumer(world, { processor: second.processor, retry, ...options });
    await drained(world);
    return { before: first.calls, after: second.calls, buffer };
  }

  const refuseMoreThan = (size) => (batch) => {
    if (batch.length > size) throw new NonRetryableError();
  };

  it('comes again as its parts, even if the first call with one was cut short', async () => {
    await send(producer(world), range(4));
    const { before, after } = await handOver(2, refuseMoreThan(2));
    expect(seen(after)).toEqual([...seen([before[1]]), { id: expect.any(String), batch: [2, 3] }]);
  });

  it('comes again without the parts that are done', async () => {
    await send(producer(world), range(8));
    const { before, after } = await handOver(4, refuseMoreThan(2));
    expect(before.at(-1).batch).toEqual([2, 3]);
    expect(after.map(({ batch }) => batch)).toEqual([[2, 3], range(4, 4)]);
    expect(after[0].id).toBe(before.at(-1).id);
  });

  it('comes again with what each part was cut from', async () => {
    await send(producer(world), range(8));
    const { before, after } = await handOver(4, refuseMoreThan(2));
    const [whole, half] = before.map(({ id }) => id);
    expect(after.map(({ partOf }) => partOf)).toEqual([[whole, half], [whole]]);
  });

  it('comes again as the rest of a partial failure', async () => {
    await send(producer(world), ['a', 'b', 'c']);
    const fail = () => Promise.reject(new PartialBatchError([{ index: 1, error: new Error() }]));
    const { before, after } = await handOver(2, fail, { retry: { initialDelayMs: 1 } });
    expect(seen(after)).toEqual([{ id: before[1].id, batch: ['b'] }]);
  });

  it("does not park a Map's part twice, nor outdate it, when the job comes again", async () => {
    await send(producer(world, { kind: MapBuffer }), { a: 1, b: 1 });
    const fail = (batch) =>
      Promise.reject(batch.length > 1 ? new NonRetryableError() : new Error());
    const { before, after, buffer } = await handOver(3, fail, { kind: MapBuffer });
    expect(await buffer.redrive()).toBe(1);
    await drained(world);
    expect(seen(after)).toEqual(seen([before[2], before[1]]));
  });

  it('parks its exhausted parts apart, and redrives each under its own id', async () => {
    const sink = recorder((batch, { trigger }) => {
      if (trigger !== 'redrive') throw batch.length > 2 ? new NonRetryableError() : new Error();
    });
    const buffer = instance(world, { processor: sink.processor, retry });
    await send(buffer, range(4));
    await drained(world);
    const [, left, right] = sink.calls;
    const letters = await buffer.deadLetters();
    expect(letters.map(({ batchId }) => batchId)).toEqual([left.id, left.id, right.id, right.id]);
    expect(await buffer.redrive()).toBe(4);
    await drained(world);
    expect(seen(sink.calls.slice(3))).toEqual(seen([left, right]));
  });

  it('parks its bad items as one batch of the backlog', async () => {
    const sink = recorder((batch) => {
      if (batch.some((n) => n % 3 === 0)) throw new NonRetryableError();
    });
    const buffer = instance(world, { processor: sink.processor, retry });
    await send(buffer, range(8));
    await drained(world);
    const idOf = (item) => sink.calls.findLast(({ batch }) => batch.includes(item)).id;
    expect(await buffer.deadLetters()).toMatchObject(
      [0, 3, 6].map((item) => ({ item, batchId: idOf(item) })),
    );
    expect(buffer.stats().transport.backlog).toBe(1);
  });
});
