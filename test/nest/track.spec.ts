import { setImmediate, setTimeout } from 'node:timers/promises';
import { lastValueFrom, of, timer } from 'rxjs';
import { BufferRegistry } from '../../lib/index.js';
import { bootWith, logs, never, nextEvent } from './support.js';

async function bootRegistry(options = {}) {
  const steps = [];
  const database = { onModuleDestroy: () => void steps.push('closed') };
  const app = await bootWith(
    [{ processor: (batch) => void steps.push(...batch) }],
    [{ provide: 'database', useValue: database }],
    options,
  );
  const registry = app.get(BufferRegistry);
  const write = (item) => setTimeout(30).then(() => registry.get().push(item));
  return { app, registry, steps, write };
}

describe('BufferRegistry.track', () => {
  it('gets its result from a paused buffer, since the shutdown ends the pause', async () => {
    const processor = (batch, { group }) => of(batch.map((item) => `${group}:${item}`));
    const app = await bootWith([{ processor, partitions: 1, groupBy: (item) => item % 2 }]);
    const registry = app.get(BufferRegistry);
    const buffer = registry.get();
    const stopped = nextEvent(buffer, 'partition:stop');
    buffer.pause();
    const write = (item) => buffer.pushAsync(item, { until: 'result', linger: true });
    const results = registry.track(Promise.all([1, 2, 3].map(write)));
    await app.close();

    expect(await results).toEqual(['1:1', '0:2', '1:3']);
    expect(await stopped).toMatchObject({ reason: 'shutdown' });
    expect([...logs.warn, ...logs.error]).toEqual([]);
  });

  it('returns the result of its work, or throws its error', async () => {
    const { registry } = await bootRegistry();
    const error = new Error('failed');

    expect(registry.track(() => 1)).toBe(1);
    expect(await registry.track(async () => 2)).toBe(2);
    expect(await registry.track(Promise.resolve(3))).toBe(3);
    expect(await lastValueFrom(registry.track(() => timer(1)))).toBe(0);
    await expect(registry.track(Promise.reject(error))).rejects.toBe(error);
    expect(() => registry.track(() => JSON.parse('{'))).toThrow('JSON');
  });

  it.each([undefined, null, 5, {}])('refuses %p', async (work) => {
    const { registry } = await bootRegistry();

    expect(() => registry.track(work)).toThrow('work must be a promise or a function');
  });

  it('makes the drain wait for a thenable, whose work runs once', async () => {
    const { app, registry, steps, write } = await bootRegistry();
    const tracked = registry.track({ then: (resolve) => void write('query').then(resolve) });
    await Promise.all([app.close(), tracked]);

    expect(steps).toEqual(['query', 'closed']);
  });

  it('makes the drain wait for the work that tracked work starts, at any depth', async () => {
    const { app, registry, steps, write } = await bootRegistry();
    const chain = (depth) =>
      void registry.track(() => write(depth).then(() => depth < 4 && chain(depth + 1)));
    chain(1);
    await app.close();

    expect(steps).toEqual([1, 2, 3, 4, 'closed']);
  });

  it('does not let a consumer that is always at work hold the shutdown', async () => {
    const { app, registry } = await bootRegistry({ shutdownTimeoutMs: 600_000 });
    let isClosed = false;
    const consumer = (async () => {
      while (!isClosed) await registry.track(() => setTimeout(20));
    })();
    await app.close();
    isClosed = true;
    await consumer;

    expect(logs.warn).toEqual([]);
  });

  it('goes on without work that never ends, and names it once', async () => {
    const { app, registry } = await bootRegistry({ shutdownTimeoutMs: 600 });
    void registry.track(never);
    await app.close();

    expect(logs.warn).toEqual([expect.stringContaining('without work given to track()')]);
  });

  it('holds up no other app in the process', async () => {
    const [busy, idle] = [await bootRegistry(), await bootRegistry({ shutdownTimeoutMs: 600_000 })];
    let release;
    void busy.registry.track(new Promise((resolve) => (release = resolve)));
    const closed = busy.app.close();
    await idle.app.close();
    await setImmediate();

    expect([busy.steps, idle.steps]).toEqual([[], ['closed']]);
    release();
    await closed;
  });
});
