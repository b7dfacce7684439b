import { Inject, Injectable, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import {
  BufferDeadLetter,
  BufferError,
  BufferProcessor,
  defineMap,
  getBufferToken,
  InjectBuffer,
  OnBufferEvent,
  PartitionedBufferModule,
} from '../../lib/index.js';
import { boot, bootWith, compile, moduleOf, recorderOf } from './support.js';

const { forRoot, forRootAsync, forFeature, forFeatureAsync } = PartitionedBufferModule;
const views = { name: 'views' };
const processor = () => {};

async function expectRefusal(attempt, code, ...culprits) {
  const error = await Promise.resolve()
    .then(attempt)
    .then(
      () => 'no error',
      (thrown) => thrown,
    );
  expect(error).toBeInstanceOf(BufferError);
  expect(error.code).toBe(code);
  for (const culprit of culprits) expect(error.message).toContain(culprit);
}

/** A class named Handlers whose method `handle` has this decorator. */
function handlersWith(decorator) {
  class Handlers {
    @decorator handle() {}
  }
  return Handlers;
}

describe('the boot fails, naming the culprit, for', () => {
  it.each(['queue', 'map', 'counter'])('a %s with no processor', (type) =>
    expectRefusal(
      () => bootWith([{ ...views, type }]),
      'BUFFER_NO_HANDLER',
      'Buffer "views"',
      "@BufferProcessor('views')",
    ),
  );

  it.each([InjectBuffer, BufferProcessor, BufferDeadLetter])('%p given undefined', (decorator) =>
    expectRefusal(() => decorator(undefined), 'BUFFER_INVALID_OPTIONS', decorator.name, 'circular'),
  );

  it('two processors', () =>
    expectRefusal(
      () => bootWith([views], [recorderOf(views), handlersWith(BufferProcessor('views'))]),
      'BUFFER_DUPLICATE_HANDLER',
      'Buffer "views" has two processors',
      'Recorder.write',
      'Handlers.handle',
    ));

  it('one processor class provided by two modules', () => {
    const providers = [recorderOf(views)];
    const modules = [moduleOf('Shop', { providers }), moduleOf('Blog', { providers })];
    return expectRefusal(
      () => boot({ imports: [forRoot({ buffers: [views] }), ...modules] }),
      'BUFFER_DUPLICATE_HANDLER',
      'Recorder.write in Shop',
      'Recorder.write in Blog',
    );
  });

  it.each([
    ['processor', BufferProcessor],
    ['onDeadLetter', BufferDeadLetter],
  ])('a decorator beside the %s option', (option, decorator) =>
    expectRefusal(
      () => bootWith([{ processor, [option]: processor }], [handlersWith(decorator())]),
      'BUFFER_DUPLICATE_HANDLER',
      `the ${option} option`,
      'Handlers.handle',
    ),
  );

  it.each([
    ["@BufferProcessor('veiws')", BufferProcessor('veiws')],
    ["@BufferDeadLetter('veiws')", BufferDeadLetter('veiws')],
    ["@OnBufferEvent('drop', 'veiws')", OnBufferEvent('drop', 'veiws')],
  ])('an unknown name in %s', (written, decorator) =>
    expectRefusal(
      () => bootWith([views], [handlersWith(decorator)]),
      'BUFFER_UNKNOWN',
      `${written} on Handlers.handle`,
      'the app has "views"',
    ),
  );

  it('an unknown name in @InjectBuffer', async () => {
    @Injectable()
    class Tracker {
      constructor(@InjectBuffer('veiws') readonly buffer) {}
    }
    await expect(bootWith([], [Tracker])).rejects.toThrow(/Tracker.*PartitionedBuffer\(veiws\)/s);
  });

  it.each([
    ['options', forFeature({ ...views, capacity: 5 })],
    ['types', forFeature({ ...views, type: 'map' })],
    ["factories' results", forFeatureAsync({ ...views, useFactory: () => ({ capacity: 5 }) })],
  ])('definitions of one name with different %s', (_, other) => {
    const shop = moduleOf('Shop', { imports: [forFeature(views)] });
    return expectRefusal(
      () => boot({ imports: [forRoot(), shop, moduleOf('Blog', { imports: [other] })] }),
      'BUFFER_DUPLICATE_DEFINITION',
      'Buffer "views"',
      'Shop and Blog',
    );
  });

  it('different definitions of one name in one list', () =>
    expectRefusal(
      () => forFeature([views, { ...views, capacity: 5 }]),
      'BUFFER_DUPLICATE_DEFINITION',
      'Buffer "views"',
    ));

  it('a decorator whose definition is of another kind than the registered one', () =>
    expectRefusal(
      () => bootWith([views], [recorderOf(defineMap(views))]),
      'BUFFER_DUPLICATE_DEFINITION',
      'Recorder.write',
      'a Map',
      'a Queue',
    ));

  @Injectable()
  class NeedsRequest extends recorderOf(views) {
    @Inject(REQUEST) request;
  }
  const Recorder = recorderOf(views);
  it.each([
    ['request-scoped', { provide: 'writer', useClass: Recorder, scope: Scope.REQUEST }],
    [
      'request-scoped',
      { provide: Recorder, useFactory: () => new Recorder(), scope: Scope.REQUEST },
    ],
    ['injects something that is', NeedsRequest],
    ['transient', { provide: Recorder, useClass: Recorder, scope: Scope.TRANSIENT }],
  ])('a processor that is no singleton (%s)', (reason, provider) =>
    expectRefusal(
      () => bootWith([views], [provider]),
      'BUFFER_SCOPED_HANDLER',
      `@BufferProcessor('views') on ${provider === NeedsRequest ? 'NeedsRequest' : 'Recorder'}.write`,
      reason,
    ),
  );

  it('a missing forRoot', () =>
    expectRefusal(
      () => boot({ imports: [moduleOf('Shop', { imports: [forFeature(views)] })] }),
      'BUFFER_NO_ROOT',
      'Buffer "views" is imported in Shop',
      'PartitionedBufferModule.forRoot()',
    ));

  it('a second forRoot', () =>
    expectRefusal(() => boot({ imports: [forRoot(), forRoot()] }), 'BUFFER_DUPLICATE_ROOT'));

  it.each([
    ['dispenser', 'subscribe() or stream()'],
    ['ring', 'read() or reader()'],
  ])('a processor on a %s', async (type, advice) => {
    const code = 'BUFFER_INVALID_HANDLER';
    const decorated = () => bootWith([{ ...views, type }], [recorderOf('views')]);
    await expectRefusal(decorated, code, 'Buffer "views"', 'Recorder.write', advice);
    await expectRefusal(() => bootWith([{ type, processor }]), code, 'processor option', advice);
  });

  it('a dead-letter handler on a Ring', () =>
    expectRefusal(
      () => bootWith([{ type: 'ring' }], [handlersWith(BufferDeadLetter())]),
      'BUFFER_INVALID_HANDLER',
      'has no dead letters',
      'Handlers.handle',
    ));

  it('a decorator on what is no instance method', async () => {
    class Field {
      @BufferProcessor() write = 5;
    }
    const onStatic = () => BufferProcessor()(Field, 'create');
    await expectRefusal(() => bootWith([{}], [Field]), 'BUFFER_INVALID_HANDLER', 'Field.write');
    await expectRefusal(onStatic, 'BUFFER_INVALID_HANDLER', 'Field.create');
  });

  const feature = (options) => boot({ imports: [forRoot(), forFeatureAsync(options)] });
  const root = (options) => boot({ imports: [forRootAsync(options)] });
  it.each([
    ['circular import', () => forFeature(undefined)],
    ['type must be one of', () => forFeature({ type: 'stack' })],
    ['name must be a string', () => forFeature({ name: '' })],
    ['Buffer "views": capacty is not an option', () => bootWith([{ ...views, capacty: 5 }])],
    ['flushOn must be an object', () => bootWith([{ flushOn: 5 }])],
    ['shutdownTimeoutMs must be', () => bootWith([], [], { shutdownTimeoutMs: '5s' })],
    ['timeout is not an option', () => bootWith([], [], { timeout: 5 })],
    ['defaults.name belongs to one buffer', () => bootWith([], [], { defaults: views })],
    ['buffers cannot come from a factory', () => root({ useFactory: () => ({ buffers: [] }) })],
    ['defaults is not an option', () => root({ defaults: {}, useFactory: () => ({}) })],
    ['useFactory, useClass or useExisting must be given', () => feature(views)],
    ['a class with createBufferOptions()', () => feature({ useClass: class {} })],
    ["the factory's result must be an object", () => feature({ useFactory() {} })],
    [
      'type must be given to forFeatureAsync',
      () => feature({ useFactory: () => ({ type: 'map' }) }),
    ],
    ['the event must be one of', () => OnBufferEvent('flush')],
  ])('bad options (%s)', (text, attempt) => expectRefusal(attempt, 'BUFFER_INVALID_OPTIONS', text));
});

describe('a failed boot', () => {
  it('leaves no buffer open to writes', async () => {
    const buffers = [{ name: 'sound', processor }, views, { name: 'recent', type: 'ring' }];
    const app = await compile({ imports: [forRoot({ buffers })] });
    await expect(app.init()).rejects.toThrow('has no processor');

    const states = buffers.map((buffer) => app.get(getBufferToken(buffer)).stats().state);
    expect(states).toEqual(['stopped', 'stopped', 'stopped']);
  });
});
