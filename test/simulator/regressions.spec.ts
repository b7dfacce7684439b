import {
  NonRetryableError,
  PartialBatchError,
  QueueBuffer,
  RetryAfterError,
} from '../../lib/core/index.js';
import {
  counter,
  fail,
  hang,
  manual,
  map,
  queue,
  range,
  watch,
  withCode,
} from '../core/harness.js';
import { FakeClock } from '../support/fake-clock.js';
import { silent } from './world/buffer-options.js';
import { codec, MemoryJournal } from './world/memory-journal.js';

/** A Queue with a journal on the simulator's disk. */
function onDisk(disk, { partitions = 1, ...options }) {
  const clock = new FakeClock();
  const witness = { opened() {}, read() {}, sifted() {}, committing() {}, expect() {} };
  const after = (ms, run) => clock.setTimer(run, ms);
  const session = new MemoryJournal(disk, partitions, { after }, witness);
  const journal = { codec, open: () => session };
  const buffer = new QueueBuffer({ ...options, partitions, clock, journal, logger: silent });
  return { buffer, clock, session };
}

describe('faults that the simulator guards against', () => {
  it('announces a dropped member of a bulk write as it stood after the earlier drops', () => {
    const { buffer } = map({ capacity: 1, overflow: 'dropNewest' });
    const dropped = [];
    buffer.on('drop', ({ item }) => dropped.push(item));
    buffer.put('held', 0);
    buffer.putAllNewer([
      ['k', 'first', 5],
      ['k', 'lower', 2],
      ['k', 'higher', 7],
    ]);
    expect(dropped).toEqual([
      { key: 'k', value: 'first', version: 5, updates: 0 },
      { key: 'k', value: 'lower', version: 2, updates: 0 },
      { key: 'k', value: 'higher', version: 7, updates: 0 },
    ]);
  });

  it('gives the room of a zero total to a waiting write while its batch is still out', async () => {
    const { buffer, clock } = counter({ capacity: 2, processor: hang });
    buffer.increment('zero', 0);
    buffer.increment('one');
    const write = watch(buffer.incrementAsync('late'));
    await clock.settle();
    expect(write.state).toBe('resolved');
  });

  it('holds a flush called at that moment until the batch has its outcome', async () => {
    const sink = manual();
    const { buffer, clock } = counter({ capacity: 2, processor: sink.processor });
    buffer.increment('zero', 0);
    buffer.increment('one');
    let flush;
    buffer.on('write', () => {
      buffer.clear();
      flush = watch(buffer.flush());
    });
    void buffer.incrementAsync('late');
    await clock.settle();
    expect(flush.state).toBe('pending');
    sink.succeed();
    await clock.settle();
    expect(flush.value).toMatchObject({ processed: 1 });
  });

  it('forgets the old size of an entry that changes after the bytes options were turned off', () => {
    const { buffer } = map({ flushOn: { bytes: 1000 } });
    buffer.put('k', 'a long value');
    buffer.updateOptions({ flushOn: { bytes: Infinity } });
    buffer.put('k', '');
    expect(buffer.stats().bytes).toBe(0);
  });

  it('keeps the order of a batch that is halved again under another number of partitions', async () => {
    const disk = { records: [], lastId: 0, mode: 'ok' };
    /** Starts a buffer, lets it work until its sink hangs, and crashes it. */
    async function live(partitions, refusedSize, write = (buffer) => buffer) {
      const calls = [];
      const { buffer, clock, session } = onDisk(disk, {
        ...{ partitions, processingIntervalMs: 0, retry: { isolate: true } },
        processor: (batch) => {
          calls.push(batch);
          return batch.length === refusedSize ? Promise.reject(new NonRetryableError()) : hang();
        },
      });
      write(buffer);
      await clock.advance(100);
      session.crash();
      return calls;
    }

    await live(2, 4, (buffer) => {
      const partitionKey = ['a', 'b', 'c', 'd'].find((key) => buffer.partitionOf(key) === 1);
      return buffer.pushAll([1, 2, 3, 4], { partitionKey });
    });
    expect(await live(1, 2)).toEqual([[1, 2], [1]]);
    expect(await live(2, 0)).toEqual([[1]]);
  });

  it('lets a write in once a failing replay has given its batch to a slow handler', async () => {
    const disk = { records: [], lastId: 0, mode: 'ok' };
    const before = onDisk(disk, { processor: hang, processingIntervalMs: Infinity });
    before.buffer.pushAll([1, 2, 3, 4, 5, 6]);
    await before.clock.advance(100);
    before.session.crash();

    const { buffer, clock } = onDisk(disk, {
      ...{ capacity: 4, processingBatchSize: 1, processor: fail, onDeadLetter: hang },
      ...{ retry: { attempts: 2, initialDelayMs: 1000 }, random: () => 0.99 },
    });
    await clock.advance(100);
    const write = watch(buffer.pushAsync(7));
    await clock.advance(100);
    expect(write.state).toBe('pending');
    await clock.advance(2000);
    expect(write.state).toBe('resolved');
  });

  it("ends a flush until 'attempted' of a group whose replay waits behind a dead one", async () => {
    const disk = { records: [], lastId: 0, mode: 'ok' };
    const options = { capacity: 2, groupBy: (item) => item };
    const before = onDisk(disk, { ...options, processor: hang });
    before.buffer.pushAll(['dead', 'behind']);
    await before.clock.advance(100);
    before.session.crash();

    const retry = { initialDelayMs: 10_000 };
    const { buffer, clock } = onDisk(disk, { ...options, retry, processor: fail });
    await clock.advance(100);
    const flush = watch(buffer.flush({ group: 'behind', until: 'attempted' }));
    await clock.advance(100);
    expect(flush.value).toMatchObject({ pending: 1 });
  });

  it('redrives a batch of an outage though an overtaken one falls due at every tick', async () => {
    let isDown = false;
    const { buffer, clock } = queue({
      retry: { attempts: 1, autoRedrive: true, maxDelayMs: 600_000 },
      processor: ([item]) => (isDown || item === 'bad') && fail(),
    });
    for (const item of ['bad', 'good', 'late']) {
      isDown = item === 'late';
      buffer.push(item);
      await clock.until(buffer.flush());
    }
    isDown = false;
    await clock.advance(600_000);
    expect(await buffer.deadLetters()).toMatchObject([{ item: 'bad' }]);
  });

  it("keeps a Map's key in its partition while the handler has its letter", async () => {
    const options = { partitions: 2, retry: { attempts: 1 }, processor: fail, onDeadLetter: hang };
    const { buffer, clock, calls } = map({ ...options, processingIntervalMs: 0 });
    const other = range(20).find((key) => buffer.partitionOf(key) !== buffer.partitionOf('k'));
    buffer.put('k', 'old', { partitionKey: other });
    await clock.advance(10);
    buffer.put('k', 'new');
    await clock.advance(10);
    expect(calls.length).toBe(1);
    expect(buffer.stats().partitions[buffer.partitionOf(other)].size).toBe(1);
  });

  it("heeds a sink's wait though its group has had nothing to deliver meanwhile", async () => {
    const failures = [
      { index: 0, error: new RetryAfterError(500) },
      { index: 1, error: new Error('down') },
    ];
    const { buffer, clock, calls } = queue({
      ...{ groupBy: () => 'tenant', processingIntervalMs: 0, retry: { attempts: 1 } },
      processor: ([first]) => first === 1 && Promise.reject(new PartialBatchError(failures)),
    });
    buffer.pushAll([1, 2]);
    await clock.advance(10);
    buffer.push(3);
    await clock.advance(1000);
    expect(calls.map(({ at }) => at - calls[0].at)).toEqual([0, 500]);
  });

  describe('when letters are cleared whose try has to wait', () => {
    const retry = { attempts: 1, autoRedrive: true, maxDelayMs: 1000 };
    const options = { retry, groupBy: (item) => item, maxGroups: 1, processingIntervalMs: 0 };

    it('lets go of a group behind an open breaker', async () => {
      const { buffer, clock, calls } = queue({
        ...{ ...options, circuitBreaker: { breakThreshold: 1, cooldownTimeMs: 60_000 } },
        processor: ([item]) => item === 'dead' && fail(),
      });
      buffer.push('dead');
      await clock.advance(2500);
      await buffer.clearDeadLetters();
      buffer.push('other');
      await clock.advance(10);
      expect(buffer.stats()).toMatchObject({ processed: 1, groups: { count: 0 } });
      const stop = watch(buffer.stop());
      await clock.advance(10);
      expect([stop.state, calls.length]).toEqual(['resolved', 2]);
    });

    it.each(['before', 'after'])('lets go of a group %s its sink asks for a wait', async (when) => {
      const sink = manual();
      const { buffer, clock, calls } = queue({
        ...options,
        processor: (items, context) => (context.attempt === 1 ? fail() : sink.processor(items)),
      });
      buffer.push('busy');
      await clock.advance(1500);
      if (when === 'before') await buffer.clearDeadLetters();
      sink.fail(new RetryAfterError(60_000));
      await clock.settle();
      await buffer.clearDeadLetters();
      await clock.settle();
      expect(buffer.stats()).toMatchObject({ retrying: 0, groups: { count: 0 } });
      buffer.push('busy');
      await clock.advance(59_000);
      expect(calls.length).toBe(2);
    });

    it('no longer counts a partition as retrying', async () => {
      const { buffer, clock } = queue({
        ...{ retry, processingIntervalMs: 0 },
        processor: (_, { attempt }) =>
          attempt === 1 ? fail() : Promise.reject(new RetryAfterError(5000)),
      });
      buffer.push(1);
      await clock.advance(1500);
      expect(buffer.stats().retrying).toBe(1);
      await buffer.clearDeadLetters();
      await clock.advance(5000);
      expect(buffer.stats().retrying).toBe(0);
    });
  });

  describe("when a value that waits grows under 'dropOldest'", () => {
    /** Six bytes of twelve are at the processor, and five wait. */
    async function nearlyFull(options?) {
      const sizeOf = ({ value }) => value.length;
      const made = map({
        capacityBytes: 12,
        overflow: 'dropOldest',
        sizeOf,
        processor: hang,
        ...options,
      });
      made.buffer.put('out', '123456');
      void made.buffer.flush();
      await made.clock.settle();
      made.buffer.put('old', '1');
      made.buffer.put('k', '1234');
      return made.buffer;
    }

    it('gives up nothing if the new value can never fit', async () => {
      const buffer = await nearlyFull();
      expect(buffer.put('k', '1234567')).toBe(false);
      expect(buffer.dump().map(({ value }) => value)).toEqual(['1', '1234']);
    });

    it('gives up the value too if the patch fits alone', async () => {
      const buffer = await nearlyFull({ merge: (value, patch) => value + patch });
      expect(buffer.put('k', '567')).toBe(true);
      expect(buffer.dump().map(({ value }) => value)).toEqual(['567']);
    });
  });

  it('heeds a lowered concurrency in the call that follows a failed try', async () => {
    const sink = manual();
    const { buffer, clock } = queue({
      ...{ groupBy: (item) => item, concurrency: 4, processingIntervalMs: 0 },
      ...{ retry: { attempts: 1, autoRedrive: true }, processor: sink.processor },
    });
    async function failBoth() {
      sink.fail();
      sink.fail();
      await clock.settle();
    }
    buffer.pushAll(['a', 'b']);
    await clock.advance(10);
    await failBoth();
    buffer.pushAll(['a', 'b']);
    await clock.advance(10);
    buffer.updateOptions({ concurrency: 1 });
    await failBoth();
    expect(sink.pending.length).toBe(1);
  });

  it('lets no write in whose signal has aborted, when an earlier one shares it', async () => {
    const { buffer, clock } = queue({ capacityBytes: 5, processor: hang });
    const aborter = new AbortController();
    buffer.push('1234');
    const writes = ['big', 's'].map((item) =>
      watch(buffer.pushAsync(item, { signal: aborter.signal })),
    );
    aborter.abort();
    await clock.settle();
    expect(writes.map(({ value }) => value)).toEqual(Array(2).fill(withCode('BUFFER_ABORTED')));
    expect(buffer.stats()).toMatchObject({ written: 1, rejected: 2 });
  });

  it('sends a batch whole after its first lost reply under auto, though it was refused before', async () => {
    const reset = Object.assign(new Error('reset'), { code: 'ECONNRESET', syscall: 'read' });
    const errors = [undefined, new TypeError('bug'), reset];
    const processor = () => {
      const error = errors.shift();
      if (error) throw error;
    };
    const { buffer, clock, batches } = queue({ auto: true, processor });
    buffer.push(0);
    await clock.until(buffer.flush());
    buffer.pushAll([1, 2, 3]);
    await clock.until(buffer.flush());
    expect(batches()).toEqual([[0], [1, 2, 3], [1, 2, 3], [1, 2, 3]]);
  });

  it("does not redrive a Map's value over the later one that landed in its place under auto", async () => {
    const stored = [];
    let isStrict = true;
    const processor = (entries) => {
      if (isStrict && entries[0].value === 'old') throw new TypeError('bug');
      stored.push(entries[0].value);
    };
    const { buffer, clock } = map({ auto: true, processor });
    buffer.put('k', 'old');
    await clock.advance(1100);
    buffer.put('k', 'new');
    await clock.advance(60_000);
    expect(stored).toEqual(['new']);

    isStrict = false;
    await clock.until(buffer.redrive());
    await clock.advance(60_000);
    expect(stored).toEqual(['new']);
  });

  it('says the same of the order of a shipment when it has to be sent again', async () => {
    const orders = [];
    const session = {
      send: async ({ order }) => void (orders.push(order) === 1 && (await fail())),
      stopConsuming: async () => {},
      stats: () => ({}),
      close: async () => {},
    };
    const transport = { role: 'producer', codec, connect: () => session };
    const { buffer, clock } = queue({ auto: true, partitions: 2, transport });
    buffer.push(1);
    await clock.advance(5000);
    expect(orders).toEqual(['none', 'none']);
  });

  it("does not count letters toward the half at which auto limits a failing group's share", async () => {
    const processor = ([item]) => {
      throw item === 'bad' ? new NonRetryableError() : new Error('down');
    };
    const groupBy = (item) => item;
    const { buffer, clock } = queue({ auto: true, capacity: 20, groupBy, processor });
    buffer.pushAll(['bad', 'bad']);
    await clock.advance(1000);
    buffer.pushAll(Array(8).fill('down'));
    await clock.advance(1000);
    expect(buffer.stats()).toMatchObject({ parked: 2, retrying: 1 });
    expect(buffer.push('down')).toBe(true);
  });

  it('finds the good item of a batch that hangs behind an item that hangs, under auto', async () => {
    const processor = (items) =>
      items.some((item) => item.startsWith('bad')) ? hang() : undefined;
    const options = { auto: true, processingTimeoutMs: 100, partitionKey: (item) => item };
    const { buffer, clock, batches } = queue({ ...options, processor });
    buffer.push('bad 1');
    await clock.advance(10_000);
    buffer.pushAll(['bad 2', 'good']);
    await clock.advance(1_800_000);
    expect(batches()).toContainEqual(['good']);
  });

  it('gives a flush no letter under auto while the last call has met an outage', async () => {
    let code = '23502';
    const processor = () => Promise.reject(Object.assign(new Error(), { code, severity: 'ERROR' }));
    const { buffer, clock } = queue({ auto: true, processor });
    buffer.push(1);
    await clock.advance(1000);
    code = '57P01';
    await clock.advance(60_000);
    const flush = watch(buffer.flush());
    await clock.advance(60_000);
    expect([flush.state, buffer.stats().deadLettered]).toEqual(['pending', 0]);
  });

  it("keeps a key's order under auto when a write gives a key while items stand aside", async () => {
    const stored = [];
    const processor = (items) => {
      if (items.some((item) => item.endsWith('bad'))) throw new TypeError('bug');
      stored.push(...items);
    };
    const options = { auto: true, partitionKey: (item) => item[0], random: () => 0.99 };
    const { buffer, clock } = queue({ ...options, processor });
    buffer.pushAll(['a bad', 'b bad', 'a1']);
    await clock.advance(4000);
    buffer.push('a2');
    buffer.push('c', { partitionKey: 'other' });
    await clock.advance(600_000);
    expect(stored).toEqual(['a1', 'a2', 'c']);
  });
});
