import { setImmediate } from 'node:timers/promises';
import { Inject, Injectable } from '@nestjs/common';
import { lastValueFrom, toArray } from 'rxjs';
import { HOSTED } from '../../lib/core/engine/buffer-control.js';
import {
  BufferRegistry,
  BufferTimeoutError,
  defineMap,
  getBufferToken,
  PartitionedBufferModule,
  QueueBuffer,
} from '../../lib/index.js';
import { boot, bootWith, compile, logs, never, recorderOf } from './support.js';

const { forRoot, forFeature, forFeatureAsync } = PartitionedBufferModule;
const processor = (batch) => batch.length;

/** Queues named by the keys, each of which passes `n - 1` on to the one that its value names. */
async function bootRelay(links) {
  const delivered = [];
  const buffers = Object.entries(links).map(([name, next]) => ({
    name,
    partitions: 1,
    processor: async (batch) => {
      await setImmediate();
      delivered.push(...batch.map((n) => `${name}${n}`));
      if (next) registry.get(next).pushAll(batch.filter((n) => n > 0).map((n) => n - 1));
    },
  }));
  const app = await bootWith(buffers);
  const registry = app.get(BufferRegistry);
  return { app, registry, delivered };
}

describe('BufferRegistry', () => {
  it('gets a buffer by name or definition, and names those it has otherwise', async () => {
    const Latest = defineMap({ name: 'latest', processor });
    const app = await bootWith([Latest, { processor }]);
    const registry = app.get(BufferRegistry);

    expect(registry.get(Latest)).toBe(app.get(getBufferToken('latest')));
    expect(registry.get('latest')).toBe(registry.get(Latest));
    expect(registry.get().name).toBe('default');
    expect(() => registry.get('lastest')).toThrow(/no buffer is named "lastest".*"latest"/);
  });

  it('flushes every buffer that has a processor, with the results by name', async () => {
    const buffers = [{ name: 'a', processor }, { name: 'b', processor }, { type: 'ring' }];
    const registry = (await bootWith(buffers)).get(BufferRegistry);
    registry.get('a').push(1);

    expect(await registry.flushAll()).toEqual({
      a: { processed: 1, deadLettered: 0, results: [1] },
      b: { processed: 0, deadLettered: 0, results: [] },
    });
  });

  it.each(['flushAll', 'drain'])('bounds %s by a timeout or a signal', async (method) => {
    const app = await bootWith([{ processor: never }], [], { shutdownTimeoutMs: 0 });
    const registry = app.get(BufferRegistry);
    registry.get().push(1);

    await expect(registry[method]({ timeoutMs: 5 })).rejects.toThrow(BufferTimeoutError);
    await expect(registry[method]({ signal: AbortSignal.abort() })).rejects.toThrow('aborted');
    await expect(registry[method]({ timeout: 5 })).rejects.toThrow('timeout is not an option');
  });
});

describe.each([
  ['drain()', ({ registry }) => registry.drain()],
  ['the shutdown', ({ app }) => app.close()],
])('%s', (_, drain) => {
  it.each([
    ['a chain', { d: null, c: 'd', b: 'c', a: 'b' }, 4],
    ['a loop', { a: 'b', b: 'c', c: 'a' }, 41],
    ['a buffer that feeds itself', { a: 'a' }, 41],
  ])('empties %s', async (_, links, hops) => {
    const relay = await bootRelay(links);
    relay.registry.get('a').push(40);
    await drain(relay);

    expect(relay.delivered).toHaveLength(hops);
    expect(logs.error).toEqual([]);
  });

  it('ends under steady traffic into a chain', async () => {
    const relay = await bootRelay({ a: 'b', b: 'c', c: null });
    const a = relay.registry.get('a');
    let isDrained = false;
    a.push(100);
    const traffic = (async () => {
      while (!isDrained && !a.stats().state.startsWith('stop')) {
        a.push(2);
        await setImmediate();
      }
    })();
    await drain(relay);
    isDrained = true;
    await traffic;

    expect(relay.delivered).toContain('c98');
    expect([a.stats().retries, logs.error]).toEqual([0, []]);
    // Each turn of the event loop wrote one item, so this counts turns, not time.
    expect(a.stats().written).toBeLessThan(500);
  });
});

describe('events$', () => {
  it('carries events of buffers made after the subscription, and ends with the app', async () => {
    @Injectable()
    class Observer {
      events;
      constructor(@Inject(BufferRegistry) registry) {
        this.events = lastValueFrom(registry.events$.pipe(toArray()));
      }
    }
    const useFactory = () => setImmediate({ processor, partitions: 1 });
    const app = await boot({
      imports: [forRoot(), forFeatureAsync({ name: 'late', useFactory })],
      providers: [Observer],
    });
    app.get(getBufferToken('late')).push('item');
    await app.close();

    const events = await app.get(Observer).events;
    expect(events.map(({ type }) => type)).toEqual([
      'partition:start',
      'write',
      'processing:start',
      'processing:stop',
      'partition:stop',
    ]);
    expect(events[1]).toEqual({ type: 'write', buffer: 'late', partition: 0, item: 'item' });
  });

  it('listens to a buffer only while it has subscribers', async () => {
    const listening = new Set();
    const spy = jest.spyOn(QueueBuffer.prototype, 'on').mockImplementation((event) => {
      listening.add(event);
      return () => listening.delete(event);
    });
    try {
      const { events$ } = (await bootWith([{ processor }])).get(BufferRegistry);
      expect(listening.size).toBe(0);
      const subscription = events$.subscribe();
      expect(listening).toContain('write');
      subscription.unsubscribe();
      expect(listening.size).toBe(0);
    } finally {
      spy.mockRestore();
    }
  });
});

describe('a testing module', () => {
  const overriding = (value, providers = []) =>
    boot({ imports: [forRoot(), forFeature({ name: 'views' })], providers }, (builder) =>
      builder.overrideProvider(getBufferToken('views')).useValue(value),
    );

  it.each([
    ['with', [recorderOf('views')]],
    ['without', []],
  ])("may put a mock in a buffer's place, %s a processor", async (_, providers) => {
    const mock = { push: jest.fn() };
    const app = await overriding(mock, providers);
    const registry = app.get(BufferRegistry);

    expect(registry.get('views')).toBe(mock);
    expect([registry.list(), await registry.flushAll()]).toEqual([[], {}]);
    await app.close();
    expect(logs.error).toEqual([]);
  });

  it('may put a running buffer there, which keeps its own processor', async () => {
    const Recorder = recorderOf('views');
    const buffer = new QueueBuffer({ processor });
    const app = await overriding(buffer, [Recorder]);
    buffer.push(1);

    expect(await app.get(BufferRegistry).flushAll()).toMatchObject({ views: { results: [1] } });
    await app.close();
    expect([app.get(Recorder).items, buffer.stats().state]).toEqual([[], 'stopped']);
  });

  it("may put a hosted buffer there, which gets the app's processor", async () => {
    const Recorder = recorderOf('views');
    const buffer = new QueueBuffer({}, HOSTED);
    const app = await overriding(buffer, [Recorder]);
    buffer.push(1);
    await app.close();

    expect(app.get(Recorder).items).toEqual([1]);
  });

  it('that is closed without init reports what was written', async () => {
    const app = await compile({ imports: [forRoot({ buffers: [{ processor }] })] });
    const buffer = app.get(getBufferToken());
    buffer.push(1);
    await app.close();

    expect(buffer.stats()).toMatchObject({ state: 'stopped', processed: 0, deadLettered: 1 });
    expect(logs.error).toContainEqual(expect.stringContaining('Buffer "default"'));
  });
});
