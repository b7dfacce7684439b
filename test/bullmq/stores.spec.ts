import { NonRetryableError, PartialBatchError } from '../../lib/core/index.js';
import { eventually, range, send } from './support/harness.js';
import { describeEachStore, table } from './support/stores.js';

const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;
const QUICK = { initialDelayMs: 1, maxDelayMs: 1 };
const down = () => Promise.reject(new Error('down'));

describeEachStore('the rules for a failed batch', (store) => {
  it("open a group's breaker after its threshold, however many batches wait", async () => {
    const { buffer, calls } = store.start({
      processor: ([item]) => (item < 0 ? undefined : down()),
      groupBy: (item) => (item < 0 ? 'well' : 'dead'),
      processingBatchSize: 1,
      circuitBreaker: { breakThreshold: 5, cooldownTimeMs: DAY },
      retry: { ...QUICK, attempts: 3, autoRedrive: false },
    });
    await buffer.ready();
    buffer.pushAll(range(20));
    buffer.flush().catch(() => {});
    await store.logged(/a group's circuit breaker is open/);
    if (store.isRedis) await eventually(() => buffer.stats().processed === 20);
    expect(calls.map(({ batch }) => batch[0])).toEqual([0, 0, 0, 1, 1]);
  });

  it.each([
    ['is refused whole', false, [1, 2, 3], []],
    ['isolates a bad row', true, [2], [1, 3]],
  ])('give the handler an automatic redrive that %s', async (_, isolate, refused, stored) => {
    const db = Object.assign(table(), { isDown: true, refusal: () => new NonRetryableError() });
    const taken = [];
    const { buffer, parked } = store.start({
      processor: db.store,
      retry: { ...QUICK, attempts: 1, isolate, autoRedrive: true },
      onDeadLetter(letters) {
        if (letters[0].reason === 'exhausted') throw new Error('park them');
        taken.push(...letters);
      },
    });
    await send(buffer, [1, 2, 3]);
    await parked([1, 2, 3]);
    Object.assign(db, { isDown: false, isBad: (row) => row === 2 });
    await parked([]);
    expect(taken).toMatchObject(refused.map((item) => ({ item, reason: 'nonRetryable' })));
    expect(db.rows).toEqual(stored);
  });

  it('count as progress a call that names one bad item, and asks for the rest again', async () => {
    const isBad = (item) => item % 50 === 7;
    const stored = [];
    const { buffer, parked, calls } = store.start({
      retry: QUICK,
      processingBatchSize: 1000,
      processor(batch) {
        const bad = batch.findIndex(isBad);
        if (bad < 0) return void stored.push(...batch);
        const [hopeless, rolledBack] = [new NonRetryableError(), new Error('rolled back')];
        throw new PartialBatchError(
          batch.map((_, index) => ({ index, error: index === bad ? hopeless : rolledBack })),
        );
      },
    });
    await send(buffer, range(1000));
    await parked(range(1000).filter(isBad));
    expect(stored).toEqual(range(1000).filter((item) => !isBad(item)));
    expect(calls).toHaveLength(21);
  });

  it('end the tries of a parked batch after seven days, and say so', async () => {
    const retry = { ...QUICK, attempts: 1, autoRedrive: true };
    const { buffer, parked, calls } = store.start({ processor: down, retry });
    await send(buffer, [1, 2]);
    await parked([1, 2]);
    store.skip(7 * DAY - MINUTE);
    await eventually(() => calls.some(({ trigger }) => trigger === 'redrive'));
    expect(store.logs()).not.toContain('seven days');
    store.skip(MINUTE);
    await store.logged(/no longer retries 2 parked items: they failed for seven days/);
    await parked([1, 2]);
    calls.length = 0;
    await send(buffer, [3]);
    await parked([1, 2, 3]);
    expect(calls[0].batch).toEqual([3]);
  });

  it('try another parked batch once the oldest has failed for ten minutes', async () => {
    const db = Object.assign(
      table((row) => row === 'bad'),
      { isDown: true },
    );
    const retry = { ...QUICK, attempts: 1, autoRedrive: true };
    const { buffer, parked, calls } = store.start({ processor: db.store, retry });
    await send(buffer, ['bad'], ['good']);
    await parked(['bad', 'good']);
    db.isDown = false;
    calls.length = 0;
    await eventually(() => calls.length > 0);
    expect(db.rows).toEqual([]);
    store.skip(10 * MINUTE);
    await parked(['bad']);
    expect(db.rows).toEqual(['good']);
  });
});

describeEachStore('context.partOf', (store) => {
  const retry = { ...QUICK, attempts: 1, isolate: true };
  const refusal = () => new NonRetryableError();

  it('is absent from a whole batch, and names all that a part was cut from', async () => {
    const db = Object.assign(
      table((row) => row === 0),
      { refusal },
    );
    const { buffer, calls, parked } = store.start({ processor: db.store, retry });
    await send(buffer, range(4));
    await parked([0]);
    const [whole, half] = calls.map(({ id }) => id);
    expect(calls[0]).not.toHaveProperty('partOf');
    expect(calls.slice(1).map(({ batch, partOf }) => [batch, partOf])).toEqual([
      [[0, 1], [whole]],
      [[0], [whole, half]],
      [[1], [whole, half]],
      [[2, 3], [whole]],
    ]);
  });

  it.each([
    ['redrive()', false],
    ['an automatic redrive', true],
  ])('stays with a parked part through %s', async (_, autoRedrive) => {
    let isDown = true;
    const { buffer, calls, parked } = store.start({
      retry: { ...retry, autoRedrive },
      processor(batch) {
        if (batch.length > 2) throw refusal();
        if (isDown && batch[0] === 2) throw new Error('down');
      },
    });
    await send(buffer, range(4));
    await parked([2, 3]);
    isDown = false;
    if (!autoRedrive) await buffer.redrive();
    await eventually(() => calls.at(-1).trigger === 'redrive');
    const [whole, , part] = calls;
    expect(calls.at(-1)).toMatchObject({ id: part.id, partOf: [whole.id], batch: [2, 3] });
  });

  it.each([
    ['redrive()', false],
    ['an automatic redrive', true],
  ])('keeps a stored batch from doubling when %s cuts it', async (_, autoRedrive) => {
    const db = Object.assign(table(), { refusal, losesReplies: true });
    const { buffer, parked } = store.start({
      processor: db.store,
      retry: { ...retry, autoRedrive },
    });
    await send(buffer, range(8));
    await parked(range(8));
    Object.assign(db, { losesReplies: false, isBad: (row) => row === 1 || row === 6 });
    if (!autoRedrive) await buffer.redrive();
    await parked([1, 6]);
    expect(db.rows).toEqual(range(8));
    // In memory, the redrive of a refused item is a new write.
    if (!store.isRedis) return;

    const seen = [];
    db.isBad = (row) => void seen.push(row);
    await buffer.redrive();
    await eventually(() => seen.includes(1) && seen.includes(6));
    expect(db.rows).toEqual(range(8));
  });
});

describeEachStore('what throws when it is looked at', (store) => {
  const revoked = () => {
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    return proxy;
  };
  const trap = () => {
    throw new Error('looked at');
  };
  const withGetters = (target) => {
    const names = ['stack', 'name', 'message', 'code', 'cause', 'status', 'errors', 'failures'];
    for (const name of [...names, 'constructor', 'toString', 'toJSON', 'retryAfterMs'])
      Object.defineProperty(target, name, { get: trap, enumerable: true });
    return target;
  };
  const HOSTILE = [
    ['a revoked Proxy', revoked],
    ['a Proxy whose traps all throw', () => new Proxy({}, new Proxy({}, { get: () => trap }))],
    ['an error whose getters throw', () => withGetters(new Error())],
    ['a NonRetryableError whose getters throw', () => withGetters(new NonRetryableError())],
    ['an error that a revoked Proxy caused', () => new Error('outer', { cause: revoked() })],
    ['a partial failure of one', () => new PartialBatchError([{ index: 0, error: revoked() }])],
  ];
  const options = { retry: { ...QUICK, attempts: 2, isolate: true }, logErrorMessages: true };

  it('fails only its own call, as an error of the processor or the handler', async () => {
    const stored = [];
    const { buffer, parked } = store.start({
      ...options,
      retry: { ...options.retry, autoRedrive: false },
      processor([item]) {
        if (item < HOSTILE.length) throw HOSTILE[item][1]();
        stored.push(item);
      },
      onDeadLetter: ([{ item }]) => Promise.reject(HOSTILE[item][1]()),
    });
    await send(buffer, ...range(HOSTILE.length + 1).map((item) => [item]));
    await eventually(() => stored.length > 0);
    await parked(range(HOSTILE.length));
    expect(stored).toEqual([HOSTILE.length]);
  });

  it('leaves no item without an outcome, as a result', async () => {
    const results = HOSTILE.flatMap(([, make]) => [make, () => [make()], async () => [make()]]);
    const { buffer, calls, letters } = store.start({
      ...options,
      retry: { attempts: 1, autoRedrive: false },
      processor: ([item]) => results[item]?.(),
    });
    await send(buffer, ...range(results.length + 1).map((item) => [item]));
    await eventually(() => calls.length === results.length + 1);
    // To ask a Proxy whether it is a promise throws, as it would in the user's own `await`.
    expect(await letters()).toEqual([0, 3]);
  });

  it.each([
    ['random', { random: trap }],
    ['random, which returns no number', { random: revoked }],
    ['retry.isRetryable', { retry: { ...options.retry, isRetryable: trap } }],
    ['logger', { logger: { warn: trap, error: trap } }],
  ])('holds up no batch, as the option %s', async (_, more) => {
    const db = table((row) => row === 1);
    const { buffer, parked } = store.start({ ...options, processor: db.store, ...more });
    await send(buffer, [1], [2]);
    await db.holds([2]);
    await parked([1]);
  });

  // A transport encodes an item as it is written, and refuses these then.
  if (store.isRedis) return;

  it.each(HOSTILE)('becomes a letter, as an item that is %s', async (_, make) => {
    const item = make();
    const db = Object.assign(
      table((row) => row === item),
      { refusal: () => new NonRetryableError() },
    );
    const { buffer, letters } = store.start({ ...options, processor: db.store });
    await send(buffer, [1, item, 2]);
    expect(db.rows).toEqual([1, 2]);
    expect((await letters()).map((each) => each === item)).toEqual([true]);
    db.isBad = () => false;
    expect(await buffer.redrive()).toBe(1);
    expect(await buffer.flush()).toMatchObject({ processed: 1 });
  });

  it.each(HOSTILE)('settles each writer, as a result that is %s', async (_, make) => {
    const { buffer } = store.start({ processor: () => [make(), 'fine'] });
    const writes = [1, 2].map((item) => buffer.pushAsync(item, { until: 'result' }));
    const [, second] = await Promise.allSettled([...writes, buffer.flush()]);
    expect(second).toEqual({ status: 'fulfilled', value: 'fine' });
  });
});
