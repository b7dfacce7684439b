import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { EVENT_NAMES } from '../../lib/core/model/buffer-events.js';
import { fail, queue, withCode } from './harness.js';

describe('events', () => {
  it('tell the story of a buffer, to listeners and on diagnostics channels alike', async () => {
    const { buffer, clock } = queue({
      processingBatchSize: 1,
      retry: { attempts: 1 },
      processor: ([item]) => (item === 'bad' ? fail() : void (clock.time += 3)),
    });
    const heard = [];
    const published = [];
    const publish = (event, channel) =>
      published.push([channel.replace('partitioned-buffer:', ''), event]);
    for (const name of EVENT_NAMES) {
      buffer.on(name, (event) => heard.push([name, event]));
      subscribe(`partitioned-buffer:${name}`, publish);
    }
    await clock.settle();
    buffer.push('good');
    buffer.push('bad');
    await clock.until(buffer.stop());
    for (const name of EVENT_NAMES) unsubscribe(`partitioned-buffer:${name}`, publish);

    const error = new Error('down');
    expect(heard).toMatchObject([
      ['partition:start', {}],
      ['write', { item: 'good' }],
      ['write', { item: 'bad' }],
      ['processing:start', { size: 1, attempt: 1, trigger: 'stop' }],
      ['processing:stop', { size: 1, durationMs: 3 }],
      ['processing:start', {}],
      ['processing:exception', { error }],
      ['processing:failed', { error, size: 1 }],
      ['deadLetter', { letters: [{ item: 'bad' }], parked: true }],
      ['partition:stop', {}],
    ]);
    for (const [, event] of heard) expect(event).toMatchObject({ buffer: 'test', partition: 0 });
    expect(published).toEqual(heard);
  });

  it('end for a listener that has left', () => {
    const { buffer } = queue();
    const listener = jest.fn();
    const leave = buffer.on('write', listener);
    buffer.push(1);
    leave();
    buffer.push(2);
    expect(listener).toHaveBeenCalledTimes(1);
  });

  it('harm nothing when a listener throws or rejects', async () => {
    const { buffer, clock, logs } = queue();
    buffer.on('write', () => JSON.parse('{'));
    buffer.on('processing:start', fail);
    expect(buffer.push(1)).toBe(true);
    expect(await clock.until(buffer.flush())).toMatchObject({ processed: 1 });
    expect(logs).toEqual([
      expect.stringContaining("'write' listener failed"),
      expect.stringContaining("'processing:start' listener failed"),
    ]);
  });

  it('refuse an unknown name', () => {
    expect(() => queue().buffer.on('flush', () => {})).toThrow(withCode('BUFFER_INVALID_ARGUMENT'));
  });
});
