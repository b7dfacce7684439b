import { CounterBuffer, MapBuffer, QueueBuffer } from '../../lib/core/index.js';
import { deferred, range, useScratch } from './support/scratch.js';

const scratch = useScratch();
const groupBy = (id) => (id < 1000 ? 'a' : 'b');
const down = () => Promise.reject(new Error('down'));

function start(Kind, options = {}) {
  const calls = [];
  const buffer = scratch.buffer(Kind, {
    ...options,
    concurrency: 2,
    processor(batch, context) {
      calls.push({
        ids: batch.map((each) => each.key ?? each),
        id: context.id,
        group: context.group,
      });
      return options.processor?.(batch, context);
    },
  });
  return { buffer, calls };
}

describe.each([
  [QueueBuffer, (buffer, id) => buffer.push(id)],
  [MapBuffer, (buffer, id) => buffer.put(id, id)],
  [CounterBuffer, (buffer, id) => buffer.increment(id)],
])('groups in the journal of a %p', (Kind, write) => {
  /** Leaves these in the journal, the first batch of each lane sealed. */
  async function leave(ids, options = {}) {
    const retry = { attempts: Infinity };
    const { buffer, calls } = start(Kind, { retry, processor: down, ...options });
    await buffer.ready();
    for (const id of ids) write(buffer, id);
    await buffer.flush({ until: 'attempted' });
    await buffer.stop({ timeoutMs: 0 });
    return calls;
  }

  it('come back with their stored group and id, ahead of new writes', async () => {
    const before = await leave([1, 1001, 2], { groupBy });
    const { buffer, calls } = start(Kind, { groupBy: (id) => (id === 3 ? 'a' : 'changed') });
    write(buffer, 3);
    await buffer.flush();
    const of = (group, all) => all.filter((call) => call.group === group);
    expect(of('a', calls)).toEqual([of('a', before)[0], expect.objectContaining({ ids: [3] })]);
    expect(of('b', calls)).toEqual([of('b', before)[0]]);
    expect(buffer.stats().groups.count).toBe(0);
  });

  it("go on while another group's replay keeps failing", async () => {
    await leave([...range(80), ...range(15, 0).map((n) => 1000 + n)], { groupBy });
    const processor = (_, { group }) => group === 'a' && down();
    const { buffer, calls } = start(Kind, {
      groupBy,
      capacity: 140,
      retry: { attempts: Infinity },
      processor,
    });
    await buffer.flush({ group: 'b' });
    write(buffer, 2000);
    await buffer.flush({ group: 'b' });
    expect(calls.filter(({ group }) => group === 'b').flatMap(({ ids }) => ids)).toHaveLength(16);
  });

  it('each get an attempt from a flush made as the journal opens, which counts the unread', async () => {
    await leave([...range(80), 1001], { groupBy });
    const processor = (_, { group }) => group === 'a' && down();
    const options = { groupBy, capacity: 60, retry: { attempts: Infinity }, processor };
    const { buffer } = start(Kind, options);
    expect(await buffer.flush({ until: 'attempted' })).toMatchObject({ processed: 1, pending: 80 });
  });

  it('split a batch from before groupBy under the same ids at each start, with a warning', async () => {
    const [whole] = await leave([1, 1001, 2, 1002, 3], { processingBatchSize: 4 });
    const first = await leave([], { groupBy });
    const { buffer, calls } = start(Kind, { groupBy });
    await buffer.flush();
    expect(calls.map(({ group, ids }) => `${group} ${ids}`).sort()).toEqual([
      'a 1,2',
      'a 3',
      'b 1001,1002',
    ]);
    expect(calls).toEqual(expect.arrayContaining(first.slice(0, 1)));
    expect(calls.map(({ id }) => id)).not.toContain(whole.id);
    expect(scratch.logged.join()).toMatch(/split a batch from before groupBy was set.*come twice/);
  });

  it('keep a parked batch with its group, and redrive it after a restart', async () => {
    const retry = { initialDelayMs: 0, maxDelayMs: 0 };
    const before = start(Kind, { groupBy, retry, processor: down });
    write(before.buffer, 1001);
    await before.buffer.flush();
    await before.buffer.stop();
    const called = deferred();
    const { buffer, calls } = start(Kind, { groupBy, processor: called.resolve });
    await called.promise;
    expect(await buffer.stop()).not.toHaveProperty('parked');
    expect(calls).toEqual([before.calls[0]]);
  });

  it('are delivered by a start that has no groupBy', async () => {
    await leave([1, 1001], { groupBy });
    const { buffer, calls } = start(Kind, { partitions: 3 });
    await buffer.flush();
    expect(calls.map(({ ids, group }) => [ids, group]).sort()).toEqual([
      [[1], undefined],
      [[1001], undefined],
    ]);
  });
});
