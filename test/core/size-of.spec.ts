import { runInNewContext } from 'node:vm';
import { defaultSizeOf, measure } from '../../lib/core/write/prepare.js';
import { throwing, thrownBy } from '../flow/helpers.js';

describe('defaultSizeOf', () => {
  it.each([
    ['text, in UTF-8', 'aé€😀', 10],
    ['a Buffer', Buffer.from('abc'), 3],
    ['a view, without the rest of its buffer', new Uint16Array(8).subarray(2, 4), 4],
    ['a SharedArrayBuffer', new SharedArrayBuffer(6), 6],
    ["another realm's ArrayBuffer", runInNewContext('new ArrayBuffer(7)'), 7],
    ["another realm's typed array", runInNewContext('new Uint8Array(5)'), 5],
    ['an object, as JSON', { a: 'é' }, 10],
    ['null', null, 4],
    ['undefined', undefined, 0],
    ['a bigint, as quoted digits', 123n, 5],
    ['a nested bigint', { id: [123n] }, 14],
  ])('measures %s', (_, item, bytes) => {
    expect(defaultSizeOf(item)).toBe(bytes);
  });
});

describe('measure', () => {
  const failed = { name: 'BufferInputError', code: 'BUFFER_CALLBACK_FAILED', buffer: 'views' };

  it.each([0, 1.5])('returns a size of %p', (size) => {
    expect(measure('views', (item) => item.size, { size })).toBe(size);
  });

  it('keeps what sizeOf threw as the cause', () => {
    const cause = new Error('mine');
    expect(thrownBy(() => measure('views', throwing(cause), 1))).toMatchObject({
      ...failed,
      cause,
    });
  });

  it.each([NaN, -1, Infinity, undefined, 5n, 'secret'])('refuses a size of %p', (size) => {
    const error = thrownBy(() => measure('views', () => size, 1));
    expect(error).toMatchObject(failed);
    expect(error.message).not.toContain('secret');
  });

  it('refuses an async sizeOf, and takes care of its rejection', () => {
    const size = Promise.reject(new Error('mine'));
    const handle = jest.spyOn(size, 'catch');
    expect(thrownBy(() => measure('views', () => size, 1))).toMatchObject(failed);
    expect(handle).toHaveBeenCalled();
  });

  it('asks for a sizeOf when the item has no JSON', () => {
    const cyclic = [];
    cyclic.push(cyclic);
    expect(() => measure('views', defaultSizeOf, cyclic)).toThrow('pass a sizeOf');
  });
});
