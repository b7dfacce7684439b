import { setup } from './setup.js';

const failure = (code, text) =>
  expect.objectContaining({ code, message: expect.stringContaining(text) });

describe('a Dispenser given bad input', () => {
  it.each([
    [{ capacity: 0 }, 'capacity'],
    [{ capacity: '5k' }, 'capacity'],
    [{ overflow: 'block' }, 'overflow'],
    [{ strategy: 'fair' }, 'strategy'],
    [{ batchSize: 1.5 }, 'batchSize'],
    [{ batchSize: 5, capacity: 4 }, 'batchSize'],
    [{ maxDelayMs: NaN }, 'maxDelayMs'],
    [{ maxDelayMs: 2 ** 31 }, 'maxDelayMs'],
    [{ onDeadLetter: 'log' }, 'onDeadLetter'],
    [{ processor: () => {} }, 'processor'],
  ])('refuses the options %p', (options, name) => {
    expect(() => setup(options)).toThrow(failure('BUFFER_INVALID_OPTIONS', `"jobs": ${name} `));
  });

  it('reads numbers as the environment holds them', () => {
    expect(setup({ capacity: ' 500 ' }).dispenser.stats().capacity).toBe(500);
  });

  it.each([-1, 1.5, NaN, -Infinity, '2', undefined, null])('refuses a demand of %p', (demand) => {
    const { dispenser, take } = setup();
    const a = take(3);
    expect(() => a.ask(demand)).toThrow(failure('BUFFER_INVALID_ARGUMENT', 'a demand must be'));
    expect(dispenser.stats().demand).toBe(3);
  });

  it.each(['secret', 5, null, undefined, { length: 1 }])('refuses to append %p', (events) => {
    const { dispenser } = setup();
    const append = () => dispenser.append(events);
    expect(append).toThrow(failure('BUFFER_INVALID_ARGUMENT', 'append([item])'));
    expect(append).not.toThrow('secret');
    expect(dispenser.stats().written).toBe(0);
  });

  it('writes nothing from an iterable that throws', () => {
    const { dispenser } = setup();
    const cause = new Error('broken');
    function* events() {
      yield 1;
      throw cause;
    }
    const error = expect.objectContaining({ code: 'BUFFER_CALLBACK_FAILED', cause });
    expect(() => dispenser.append(events())).toThrow(error);
    expect(dispenser.size()).toBe(0);
  });

  it('refuses an endless iterable', () => {
    const { dispenser } = setup({ capacity: 10 });
    function* events() {
      for (;;) yield 1;
    }
    expect(() => dispenser.append(events())).toThrow(failure('BUFFER_FULL', 'capacity (10)'));
    expect(dispenser.size()).toBe(0);
  });

  it('refuses a bad handler, signal, stream demand or stop limit, and goes on', async () => {
    const { dispenser } = setup();
    const badOption = (name) => failure('BUFFER_INVALID_OPTIONS', name);
    expect(() => dispenser.subscribe({})).toThrow(failure('BUFFER_INVALID_ARGUMENT', 'handler'));
    expect(() => dispenser.subscribe(() => {}, { signal: true })).toThrow(badOption('signal'));
    expect(() => dispenser.stream({ demand: 0 })).toThrow(badOption('demand'));
    await expect(dispenser.stop({ timeoutMs: -1 })).rejects.toEqual(badOption('timeoutMs'));
    expect(dispenser.stats().state).toBe('running');
  });
});
