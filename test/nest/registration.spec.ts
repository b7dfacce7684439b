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
