import { DispenserBuffer, NonRetryableError, RingBuffer } from '../../lib/core/index.js';
import { lettersById } from '../support/letter-ids.js';
import { fail, map, queue, range, withCode } from './harness.js';

describe('letters in memory', () => {
  lettersById((type, options) => {
    const { buffer, clock, logs } = { queue, map }[type](options);
    const settle = () => clock.until(buffer.flush());
    return { buffer, settle, again: () => buffer, logs: () => logs };
  });
});

async function parked(options) {
  const made = queue({ processor: fail, retry: { attempts: 1 }, ...options });
  made.buffer.pushAll(range(3));
  await made.clock.until(made.buffer.flush());
  return { ...made, id: (await made.buffer.deadLetters())[0].id };
}

describe("a letter's id", () => {
  it('names no letter of another buffer that failed at the same moment', async () => {
    const now = jest.spyOn(Date, 'now').mockReturnValue(1_800_000_000_000);
    const [first, second] = [await parked(), await parked()];
    now.mockRestore();
    expect(await second.buffer.clearDeadLetters({ ids: [first.id] })).toBe(0);
  });

  it('stays when a try divides its batch', async () => {
    let error = new Error('down');
    const processor = (batch) => (batch.includes(2) ? Promise.reject(error) : undefined);
    const retry = { attempts: 1, autoRedrive: true, isolate: true };
    const { buffer, clock } = await parked({ processor, retry });
    const [, , last] = await buffer.deadLetters();
    error = new NonRetryableError();
    await clock.advance(60_000);
    expect(await buffer.deadLetters()).toMatchObject([{ id: last.id, item: 2 }]);
  });

  it('is not given to a handler, which is told of letters that are not parked yet', async () => {
    const onDeadLetter = jest.fn(fail);
    await parked({ onDeadLetter });
    expect(onDeadLetter.mock.calls[0][0][0]).not.toHaveProperty('id');
  });

  it('sends an overtaken patch ahead of the one that waits, and loses neither', async () => {
    const merge = (a, b) => a + b;
    const { buffer, clock } = map({ merge, processor: fail, retry: { attempts: 1 } });
    buffer.put('key', 'a');
    await clock.until(buffer.flush());
    buffer.pause();
    buffer.put('key', 'b');
    await buffer.redrive({ ids: (await buffer.deadLetters()).map(({ id }) => id) });
    expect(buffer.get('key')).toBe('ab');
  });

  it("pages a Dispenser's letters too", async () => {
    const dispenser = new DispenserBuffer({ logger: { warn() {}, error() {} } });
    dispenser.append(range(5));
    await dispenser.stop({ timeoutMs: 0 });
    const [, { id }] = await dispenser.deadLetters({ limit: 2 });
    const page = await dispenser.deadLetters({ after: id, limit: 2 });
    expect(page.map(({ item }) => item)).toEqual([2, 3]);
  });
});

describe('an argument that would destroy more than it asks', () => {
  const invalid = withCode('BUFFER_INVALID_OPTIONS');
  const unclear = [
    ['a filter', () => () => true],
    ['an array of ids', (id) => [id]],
    ['a Set of ids', (id) => new Set([id])],
    ['an id', (id) => id],
    ['another key', (id) => ({ id })],
    ['ids that are undefined', () => ({ ids: undefined })],
    ['ids that are one id', (id) => ({ ids: id })],
    ['ids that are no ids', () => ({ ids: [1] })],
  ];

  it.each([...unclear, ['null', () => null], ['a word', () => 'SIGHUP'], ['{}', () => ({})]])(
    'is refused by clearDeadLetters: %s',
    async (_, argument) => {
      const { buffer, id } = await parked();
      await expect(buffer.clearDeadLetters(argument(id))).rejects.toEqual(invalid);
      expect(buffer.stats().parked).toBe(3);
    },
  );

  it.each(unclear)('is refused by redrive: %s', async (_, argument) => {
    const { buffer, id } = await parked();
    await expect(buffer.redrive(argument(id))).rejects.toEqual(invalid);
    expect(buffer.stats().parked).toBe(3);
  });

  it("is not a signal's name, which a bound redrive is given", async () => {
    const { buffer } = await parked();
    expect(await buffer.redrive('SIGHUP', 1)).toBe(3);
  });

  it.each([[() => true], [new Set([1])], ['a'], [[1]]])('is refused by clear: %p', (argument) => {
    const { buffer } = queue();
    const ring = new RingBuffer({ capacity: 4 });
    buffer.push(1);
    ring.write(1);
    expect(() => buffer.clear(argument)).toThrow(invalid);
    expect(() => ring.clear(argument)).toThrow(withCode('BUFFER_INVALID_ARGUMENT'));
    expect([buffer.size(), ring.size()]).toEqual([1, 1]);
  });
});

it.each([{ limit: 0 }, { after: 'nonsense' }, { offset: 5 }])(
  'refuses the page %j',
  async (page) => {
    await expect(queue().buffer.deadLetters(page)).rejects.toEqual(
      withCode('BUFFER_INVALID_OPTIONS'),
    );
  },
);
