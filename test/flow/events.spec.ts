import { setImmediate } from 'node:timers/promises';
import { DebounceController } from '../../lib/flow/index.js';
import { throwing } from './helpers.js';

describe('the events of a flow class', () => {
  const error = new Error('listener');
  let source, warn;

  beforeEach(() => {
    source = new DebounceController({ function: () => 'done', delayMs: 1 });
    warn = jest.spyOn(process, 'emitWarning').mockImplementation();
  });
  afterEach(() => warn.mockRestore());

  it('stop at the unsubscribe function, at off, and after once', () => {
    const [kept, left, removed, once] = [jest.fn(), jest.fn(), jest.fn(), jest.fn()];
    source.on('triggered', kept);
    const unsubscribe = source.on('triggered', left);
    source.on('triggered', removed);
    source.once('triggered', once);
    source.callNow();
    unsubscribe();
    source.off('triggered', removed);
    source.off('error', kept);
    source.callNow();
    expect([kept, left, removed, once].map((fn) => fn.mock.calls.length)).toEqual([2, 1, 1, 1]);
  });

  it('do not reach a listener that was added during the emit', () => {
    const late = jest.fn();
    source.once('triggered', () => source.on('triggered', late));
    source.callNow();
    expect(late).not.toHaveBeenCalled();
  });

  it("go on past a listener that throws or rejects, and hand that to 'error'", async () => {
    const [last, onError] = [jest.fn(), jest.fn()];
    source.on('triggered', throwing(error));
    source.on('triggered', () => Promise.reject(error));
    source.on('triggered', last);
    source.on('error', onError);
    expect(source.callNow()).toBe('done');
    await setImmediate();
    expect(last).toHaveBeenCalled();
    expect(onError.mock.calls).toEqual([[error], [error]]);
    expect(warn).not.toHaveBeenCalled();
  });

  it.each([
    ['is missing', undefined],
    ['throws', throwing(error)],
    ['rejects', () => Promise.reject(error)],
  ])("warn once when the 'error' listener %s", async (_, onError) => {
    source.on('triggered', throwing(error));
    if (onError) source.on('error', onError);
    source.callNow();
    source.callNow();
    await setImmediate();
    expect(warn).toHaveBeenCalledTimes(1);
    expect(warn.mock.calls[0][0]).toMatchObject({ code: 'BUFFER_CALLBACK_FAILED', cause: error });
  });

  it('refuse an unknown name and a listener that is no function', () => {
    expect(() => source.on('trigger', jest.fn())).toThrow("must be one of 'triggered', 'error'");
    expect(() => source.once('error')).toThrow('listener must be a function');
  });
});
