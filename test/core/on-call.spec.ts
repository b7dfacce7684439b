import { BufferOptionsError, NonRetryableError } from '../../lib/core/index.js';
import { postgresTable } from '../../lib/postgres/index.js';
import { hang, queue, range, watch, withCode } from './harness.js';

async function logOf(processor) {
  const { buffer, clock, logs } = queue({ processor, retry: { attempts: 1 } });
  buffer.push('secret');
  await clock.until(buffer.flush());
  return logs.join('\n');
}

describe('the log, without logErrorMessages,', () => {
  const table = postgresTable({ client: { query: hang }, table: 'views' });

  it("shows the library's own message", async () => {
    const log = await logOf((batch) => table.insert(batch));
    expect(log).toMatch(/Its message: ".*context/);
    expect(log).not.toContain('Set logErrorMessages');
  });

  it('leaves out an item that was given in the wrong place', async () => {
    const log = await logOf(([item], context) => table.insert(item, context));
    expect(log).toContain('rows must be an array.');
    expect(log).not.toContain('secret');
  });

  it("hides the user's words around it", async () => {
    const cause = new BufferOptionsError('Sink', 'url', 'is required', undefined);
    const log = await logOf(([item]) => Promise.reject(new NonRetryableError(item, { cause })));
    expect(log).toMatch(/url is required; got undefined.*Set logErrorMessages/);
    expect(log).not.toContain('secret');
  });
});

describe('updateOptions', () => {
  it('turns logErrorMessages on and off', async () => {
    const processor = ([item]) => Promise.reject(new Error(item));
    const { buffer, clock, logs } = queue({ processor, retry: { attempts: 1 } });
    for (const logErrorMessages of [true, undefined, false]) {
      buffer.updateOptions({ logErrorMessages });
      buffer.push('secret');
      await clock.advance(20_000);
    }
    expect(logs.map((line) => line.includes('secret'))).toEqual([true, true, false]);
  });

  it('raises capacity, and lets in the writes that wait', async () => {
    const { buffer, clock } = queue({ capacity: 2, processor: hang });
    buffer.pushAll([1, 2]);
    const writes = range(2).map((n) => watch(buffer.pushAsync(n)));
    buffer.updateOptions({ capacity: 3 });
    await clock.settle();
    expect(writes.map(({ state }) => state)).toEqual(['resolved', 'pending']);
    expect(buffer.stats()).toMatchObject({ capacity: 3, full: true });
  });

  it('lowers capacity below what is held, and loses nothing', async () => {
    const { buffer, clock, batches } = queue();
    buffer.pushAll(range(10));
    buffer.updateOptions({ capacity: 4 });
    expect(() => buffer.push(10)).toThrow(withCode('BUFFER_FULL'));
    await clock.settle();
    expect(batches().flat()).toEqual(range(10));
    expect(buffer.pushAll(range(4))).toBe(4);
    expect(() => buffer.push(4)).toThrow(withCode('BUFFER_FULL'));
  });

  it('refuses a capacity below flushOn.size', () => {
    const { buffer } = queue({ flushOn: { size: 10 } });
    expect(() => buffer.updateOptions({ capacity: 9 })).toThrow('must not exceed capacity (9)');
  });
});
