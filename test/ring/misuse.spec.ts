import { BufferClosedError, BufferInputError } from '../../lib/core/model/errors/errors.js';
import { setup } from './setup.js';

describe('a Ring given bad input', () => {
  it.each([
    [{ capacity: 1000 }, 'capacity must be a power of two, such as 512 or 1024; got 1000'],
    [{ capacity: 0 }, 'capacity must be a whole number'],
    [{ capacity: 0.5 }, 'capacity must be a whole number'],
    [{ capacity: 2 ** 32 }, 'capacity must be a whole number'],
    [{ overflow: 'reject' }, 'overflow must be one of'],
    [{ maxWaiters: -1 }, 'maxWaiters must be'],
    [{ processor: () => {} }, 'processor is not an option'],
  ])('refuses the options %p', (options, rule) => {
    const message = expect.stringContaining(`Buffer "feed": ${rule}`);
    const error = expect.objectContaining({ code: 'BUFFER_INVALID_OPTIONS', message });
    expect(() => setup(options)).toThrow(error);
  });

  it('reads a capacity as the environment holds it, and takes 1024 for none', () => {
    expect(setup({ capacity: ' 8 ' }).ring.capacity).toBe(8);
    expect(setup({ capacity: undefined }).ring.capacity).toBe(1024);
  });

  it.each([3, -1, 0.5, NaN, Infinity, '1', null])('refuses the position %p', (position) => {
    const { ring, write } = setup();
    write('ab');
    const before = ring.stats();
    for (const method of ['read', 'readBatch', 'reader']) {
      expect(() => ring[method](position)).toThrow(BufferInputError);
      expect(() => ring[method](position)).toThrow('from 0 to the write position (2)');
    }
    expect(ring.stats()).toEqual(before);
  });

  it.each([-1, 0.5, NaN, '1', null])('refuses the count %p', (count) => {
    const { ring, write } = setup();
    const reader = ring.reader();
    write('ab');
    expect(() => ring.readBatch(0, count)).toThrow(BufferInputError);
    expect(() => reader.readBatch(count)).toThrow(BufferInputError);
    expect([reader.position, ring.stats().reads]).toEqual([0, 0]);
  });

  it('refuses bad options of a call, and goes on', async () => {
    const { ring } = setup();
    expect(() => ring.reader(0, { signal: 1 })).toThrow('signal must be');
    await expect(ring.writeAsync('a', { until: 'processed' })).rejects.toThrow('until is not');
    await expect(ring.stop({ timeoutMs: '5s' })).rejects.toThrow('timeoutMs must be');
    expect(ring.stats()).toMatchObject({ state: 'running', size: 0, readers: 0 });
  });

  it('refuses a read by a closed reader, and a write after the stop', async () => {
    const { ring } = setup();
    const reader = ring.reader();
    reader.close();
    reader.close();
    expect(() => reader.read()).toThrow(BufferClosedError);
    expect(() => reader.readBatch()).toThrow(BufferClosedError);
    await Promise.all([ring.stop(), ring.stop()]);
    expect(() => ring.write('a')).toThrow(BufferClosedError);
    await expect(ring.writeAsync('a')).rejects.toThrow(BufferClosedError);
    expect(ring.stats()).toMatchObject({ readers: 0, rejected: 2, written: 0 });
  });
});
