import * as v from 'valibot';
import { z } from 'zod';
import { counter, fail, map, queue, range, withCode } from './harness.js';

const good = { user: 'ann', amount: '5', extra: true };
const bad = { user: 'ann', amount: 'secret' };
const invalid = withCode('BUFFER_VALIDATION');
const errorOf = async (write) => write();
const zod = z.object({ user: z.string(), amount: z.coerce.number() });

describe.each([
  ['zod', zod],
  ['valibot', v.object({ user: v.string(), amount: v.pipe(v.string(), v.digits()) })],
  ['a function that throws', (item) => zod.parse(item)],
  ['a function that returns false', (item) => item.amount !== 'secret'],
  ['a schema that is a function too', Object.assign(() => true, { '~standard': zod['~standard'] })],
])('validate, with %s,', (_, validate) => {
  it.each([
    ['push', queue, (buffer, item) => buffer.push(item)],
    ['pushAsync', queue, (buffer, item) => buffer.pushAsync(item)],
    ['put', map, (buffer, item) => buffer.put(1, item)],
    ['putNewer', map, (buffer, item) => buffer.putNewer(1, item, item === good ? 1 : 2)],
    ['putAsync', map, (buffer, item) => buffer.putAsync(1, item)],
    ['putNewerAsync', map, (buffer, item) => buffer.putNewerAsync(1, item, item === good ? 1 : 2)],
  ])('keeps a good %s as given, and refuses a bad one unquoted', async (_, make, write) => {
    const { buffer } = make({ validate });
    await write(buffer, good);
    const error = await errorOf(() => write(buffer, bad)).catch((error) => error);

    expect(error).toEqual(invalid);
    expect(error.message).not.toContain('secret');
    expect(buffer.stats()).toMatchObject({ written: 1, rejected: 1 });
    const [kept] = buffer.dump();
    expect(kept.value ?? kept).toBe(good);
  });
});

describe('validate', () => {
  const validate = (n) => n >= 0;

  describe.each([
    ['pushAll', queue, (n) => n],
    ['putAll', map, (n, key) => [key % 7000, n]],
    ['putAllNewer', map, (n, key) => [key % 7000, n, key]],
  ])('in %s', (call, make, member) => {
    it.each([3, 25_000])('names index %d, and writes nothing', (index) => {
      const members = range(index + 2).map((n) => member(n === index ? -1 : n, n));
      const { buffer } = make({ validate });
      const message = expect.stringContaining(`at index ${index} `);
      for (const given of [members, members.values()]) {
        expect(() => buffer[call](given)).toThrow(expect.objectContaining({ index, message }));
      }
      expect(buffer.stats().written).toBe(0);
    });
  });

  it("gives the schema's issues, or what was thrown, as the cause", () => {
    const cause = [expect.objectContaining({ path: ['amount'] })];
    expect(() => queue({ validate: zod }).buffer.push(bad)).toThrow(
      expect.objectContaining({ cause }),
    );
    expect(() => queue({ validate: (item) => item.no.such }).buffer.push({})).toThrow(
      expect.objectContaining({ cause: expect.any(TypeError) }),
    );
  });

  it('comes before the key function, and before a drop for room', () => {
    const partitionKey = (item) => item.user;
    const options = { validate: zod, partitionKey, partitions: 2, overflow: 'dropOldest' };
    const { buffer } = queue({ ...options, capacity: 1 });
    buffer.push(good);
    expect(() => buffer.push(null)).toThrow(invalid);
    expect(buffer.dump()).toEqual([good]);
  });

  it('is asked once for an item that is redriven', async () => {
    const validate = jest.fn();
    const { buffer, clock } = queue({ validate, processor: fail, retry: { attempts: 1 } });
    buffer.push(1);
    await clock.until(buffer.flush());
    expect(await clock.until(buffer.redrive())).toBe(1);
    expect(validate.mock.calls).toEqual([[1]]);
  });

  it.each([
    ['an async function', async () => true],
    ['an async schema', v.objectAsync({})],
    ['an object that is no schema', {}],
  ])('cannot be %s', (_, validate) => {
    expect(() => queue({ validate })).toThrow(/validate must be a function or a Standard Schema/);
  });

  it.each([
    ['function', () => Promise.reject(new Error('late'))],
    ['schema', z.number().refine(async () => false)],
  ])('refuses the write if its %s answers with a promise', (_, validate) => {
    expect(() => queue({ validate }).buffer.push(1)).toThrow(withCode('BUFFER_CALLBACK_FAILED'));
  });

  it('is no option of a Counter', () => {
    expect(() => counter({ validate })).toThrow(/validate is not an option/);
  });
});
