import { Injectable } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import {
  BufferRegistry,
  CounterBuffer,
  defineCounter,
  defineDispenser,
  defineMap,
  defineQueue,
  defineRing,
  DispenserBuffer,
  getBufferToken,
  InjectBuffer,
  MapBuffer,
  PartitionedBufferModule,
  QueueBuffer,
  RingBuffer,
} from '../../lib/index.js';
import { boot, bootWith, moduleOf, recorderOf } from './support.js';

const { forRoot, forRootAsync, forFeature, forFeatureAsync } = PartitionedBufferModule;
const processor = () => {};

describe('registering buffers', () => {
  it('injects each of the five kinds as the buffer itself', async () => {
    const Views = defineQueue({ name: 'views', processor });
    const Latest = defineMap({ name: 'latest', processor });
    const Totals = defineCounter({ name: 'totals', processor });
    const Jobs = defineDispenser({ name: 'jobs' });

    @Injectable()
    class Service {
      @InjectBuffer('recent') recent;
      constructor(
        @InjectBuffer(Views) readonly views,
        @InjectBuffer(Latest) readonly latest,
        @InjectBuffer('totals') readonly totals,
        @InjectBuffer(Jobs) readonly jobs,
      ) {}
    }
    const app = await boot({
      imports: [
        forRoot(),
        forFeature(Views),
        forFeature([Latest, Totals, Jobs, defineRing({ name: 'recent' })]),
      ],
      providers: [Service],
    });

    const { views, latest, totals, jobs, recent } = app.get(Service);
    const buffers = [views, latest, totals, jobs, recent];
    expect(buffers.map((buffer) => buffer.constructor)).toEqual([
      QueueBuffer,
      MapBuffer,
      CounterBuffer,
      DispenserBuffer,
      RingBuffer,
    ]);
    expect(new Set(app.get(BufferRegistry).list())).toEqual(new Set(buffers));
  });

  it("takes no name to mean 'default', and no type to mean a Queue", async () => {
    const Recorder = recorderOf();
    @Injectable()
    class Service {
      constructor(@InjectBuffer() readonly buffer) {}
    }
    const app = await boot({
      imports: [forRoot(), forFeature({})],
      providers: [Service, Recorder],
    });

    const { buffer } = app.get(Service);
    buffer.push(1);
    await buffer.flush();
    expect([buffer.name, buffer.type, app.get(Recorder).items]).toEqual(['default', 'queue', [1]]);
    expect(app.get(getBufferToken())).toBe(buffer);
  });

  it("lets any module inject forRoot's buffers, and a module re-export forFeature's", async () => {
    @Injectable()
    class Service {
      constructor(
        @InjectBuffer('everywhere') readonly everywhere,
        @InjectBuffer('shared') readonly shared,
      ) {}
    }
    const Shared = moduleOf('Shared', {
      imports: [forFeature({ name: 'shared', processor })],
      exports: [PartitionedBufferModule],
    });
    const app = await boot({
      imports: [
        moduleOf('Feature', { imports: [Shared], providers: [Service] }),
        forRoot({ buffers: [{ name: 'everywhere', processor }] }),
      ],
    });

    expect(app.get(Service)).toMatchObject({
      everywhere: { name: 'everywhere' },
      shared: { name: 'shared' },
    });
  });

  const Views = defineQueue({ name: 'views', partitionKey: (view) => view });
  const viewsAsync = { name: 'views', useFactory: () => ({ partitionKey: (view) => view }) };
  it.each([
    ['one definition', () => forFeature(Views)],
    ['equal literals', () => forFeature({ name: 'views', flushOn: { size: 5 } })],
    ['one factory', () => forFeatureAsync(viewsAsync)],
    ['factories that agree', () => forFeatureAsync({ name: 'views', useFactory: () => ({}) })],
  ])('makes one buffer of %s in several modules', async (_, feature) => {
    const user = (name) =>
      moduleOf(name, {
        imports: [feature()],
        providers: [{ provide: name, inject: [getBufferToken('views')], useFactory: (b) => b }],
      });
    const app = await boot({
      imports: [forRoot(), user('A'), user('B')],
      providers: [recorderOf('views')],
    });

    expect(app.get('A')).toBe(app.get('B'));
    expect(app.get(BufferRegistry).list()).toHaveLength(1);
  });

  it('shares nothing between two apps of one module', async () => {
    const Recorder = recorderOf(Views);
    const App = moduleOf('App', { imports: [forRoot(), forFeature(Views)], providers: [Recorder] });
    const [one, two] = [await boot({ imports: [App] }), await boot({ imports: [App] })];

    one.get(getBufferToken(Views)).push('one');
    await one.close();
    two.get(getBufferToken(Views)).push('two');
    await two.close();

    expect([one.get(Recorder).items, two.get(Recorder).items]).toEqual([['one'], ['two']]);
  });

  it('gives a lazy module a buffer that exists, and refuses it a new one', async () => {
    const app = await bootWith([Views], [recorderOf(Views)]);
    const load = (definition) =>
      app.get(LazyModuleLoader).load(() => moduleOf('Lazy', { imports: [forFeature(definition)] }));
    const views = app.get(getBufferToken(Views));

    expect((await load(Views)).get(getBufferToken(Views), { strict: false })).toBe(views);
    await expect(load({ name: 'late' })).rejects.toMatchObject({ code: 'BUFFER_LATE_DEFINITION' });
    await expect(load({ name: 'views' })).rejects.toThrow('two different definitions');
    expect(views.stats().state).toBe('running');
  });
});

describe('options from other providers', () => {
  class Factory {
    createPartitionedBufferOptions = async () => ({ defaults: { capacity: '7' } });
    createBufferOptions = async () => ({ capacity: '7' });
  }
  const Config = moduleOf('Config', { providers: [Factory], exports: [Factory] });
  const forms = (method) => [
    ['useFactory', { imports: [Config], inject: [Factory], useFactory: (f) => f[method]() }],
    ['useClass', { useClass: Factory }],
    ['useExisting', { imports: [Config], useExisting: Factory }],
  ];

  it.each(forms('createPartitionedBufferOptions'))('forRootAsync takes %s', async (_, form) => {
    const app = await boot({ imports: [forRootAsync({ ...form, buffers: [{ processor }] })] });
    expect(app.get(getBufferToken()).stats().capacity).toBe(7);
  });

  it.each(forms('createBufferOptions'))('forFeatureAsync takes %s', async (_, form) => {
    const app = await boot({
      imports: [forRoot(), forFeatureAsync({ name: 'totals', type: 'counter', ...form })],
      providers: [recorderOf('totals')],
    });
    expect(app.get(getBufferToken('totals')).stats()).toMatchObject({
      type: 'counter',
      capacity: 7,
    });
  });

  it("lays a factory's options over a definition", async () => {
    const Views = defineQueue({ processor, capacity: 50, flushOn: { size: 5, idleMs: 9 } });
    const useFactory = () => ({ capacity: undefined, flushOn: { size: 6 } });
    const app = await boot({ imports: [forRoot(), forFeatureAsync({ ...Views, useFactory })] });

    const { capacity, partitions } = app.get(getBufferToken(Views)).stats();
    expect(capacity).toBe(50);
    expect(partitions[0].triggers).toMatchObject({ size: 6, idleMs: 9 });
  });
});

describe('defaults', () => {
  const statsOf = async (definition, defaults) =>
    (await bootWith([definition], [], { defaults })).get(getBufferToken(definition)).stats();
  const triggersOf = async (options, defaults) =>
    (await statsOf({ processor, ...options }, defaults)).partitions[0].triggers;

  it('merge under a definition, nested ones key by key', async () => {
    const defaults = { processingIntervalMs: 70, flushOn: { size: 100, idleMs: 30 } };
    const own = { processingIntervalMs: undefined, flushOn: { size: 5, idleMs: undefined } };
    expect(await triggersOf(own, defaults)).toMatchObject({ size: 5, idleMs: 30, intervalMs: 70 });
  });

  it('keep retry.attempts when a definition sets another retry option', async () => {
    const failing = jest.fn(() => Promise.reject(new Error('down')));
    const app = await bootWith([{ processor: failing, retry: { initialDelayMs: 1 } }], [], {
      defaults: { retry: { attempts: 3, initialDelayMs: 20_000 } },
    });
    app.get(getBufferToken()).push(1);
    await app.get(getBufferToken()).flush();
    expect(failing).toHaveBeenCalledTimes(3);
  });

  it('reach only the kinds that have the option', async () => {
    const defaults = {
      capacity: 50_000,
      overflow: 'reject',
      partitioner: 'roundRobin',
      rememberVersions: 5,
      flushOn: { size: 10 },
      onDeadLetter() {},
    };
    const capacities = {};
    for (const type of ['queue', 'map', 'counter']) {
      capacities[type] = (await statsOf({ type, processor }, defaults)).capacity;
    }
    for (const type of ['dispenser', 'ring']) {
      capacities[type] = (await statsOf({ type }, defaults)).capacity;
    }
    expect(capacities).toEqual({
      queue: 50_000,
      map: 50_000,
      counter: 50_000,
      dispenser: 1_000_000,
      ring: 1024,
    });
  });

  it('add jitter only to triggers that a buffer has', async () => {
    const defaults = { jitter: { size: 10, intervalMs: 100 }, random: () => 0.5 };

    expect(await triggersOf({ processingIntervalMs: Infinity }, defaults)).toMatchObject({
      size: Infinity,
      intervalMs: Infinity,
    });
    const { size, intervalMs } = await triggersOf({ flushOn: { size: 20 } }, defaults);
    expect([size, Math.round(intervalMs)]).toEqual([25, 5050]);
  });

  it("give way to a buffer's own limits", async () => {
    const defaults = { flushOn: { size: 1000, bytes: 9000 }, retry: { initialDelayMs: 500 } };
    const own = { capacity: 10, capacityBytes: '90', retry: { maxDelayMs: 5 } };
    expect(await triggersOf(own, defaults)).toMatchObject({ size: 10, bytes: 90 });
  });
});
