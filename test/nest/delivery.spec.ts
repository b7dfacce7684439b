import { setTimeout } from 'node:timers/promises';
import { Global, Injectable } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { defer, EMPTY, NEVER, finalize, of, throwError } from 'rxjs';
import {
  BufferDeadLetter,
  BufferNotReadyError,
  BufferProcessor,
  getBufferToken,
  InjectBuffer,
  NonRetryableError,
  OnBufferEvent,
  PartitionedBufferModule,
} from '../../lib/index.js';
import { boot, bootWith, closedAfterTest, logger, logs, moduleOf, recorderOf } from './support.js';

const { forRoot } = PartitionedBufferModule;

async function deliver(app, name?) {
  const buffer = app.get(getBufferToken(name));
  buffer.push('item');
  return buffer.flush();
}

function refuse() {
  throw new NonRetryableError();
}

describe('a processor', () => {
  it("gets each kind's batches with their context, in an application context", async () => {
    const [Views, Latest, Totals] = ['views', 'latest', 'totals'].map((name) => recorderOf(name));
    const buffers = [
      { name: 'views', meta: 'table' },
      { name: 'latest', type: 'map' },
      { name: 'totals', type: 'counter' },
    ];
    const App = moduleOf('App', {
      imports: [forRoot({ buffers, defaults: { partitions: 1 } })],
      providers: [Views, Latest, Totals],
    });
    const app = closedAfterTest(await NestFactory.createApplicationContext(App, { logger }));

    app.get(getBufferToken('views')).pushAll([1, 2]);
    app.get(getBufferToken('latest')).putNewer('ann', '/home', 3);
    app.get(getBufferToken('totals')).increment('/home', 2);
    await app.close();

    expect(app.get(Views).batches).toEqual([[1, 2]]);
    expect(app.get(Views).contexts[0]).toMatchObject({ buffer: 'views', meta: 'table', size: 2 });
    expect(app.get(Latest).items).toEqual([{ key: 'ann', value: '/home', version: 3, updates: 0 }]);
    expect(app.get(Totals).items).toEqual([{ key: '/home', count: 2 }]);
  });

  it.each([
    ['an Observable', () => of(1, 2), [2]],
    ['a promise of an Observable', async () => of(1, 2), [2]],
    ['an empty Observable', () => EMPTY, [undefined]],
  ])('may return %s', async (_, answer, results) => {
    class Writer {
      @BufferProcessor() write = answer;
    }
    const app = await bootWith([{}, { name: 'inline', processor: answer }], [Writer]);

    expect(await deliver(app)).toMatchObject({ processed: 1, results });
    expect(await deliver(app, 'inline')).toMatchObject({ processed: 1, results });
  });

  it('fails its batch when its Observable errors', async () => {
    const app = await bootWith([{ processor: () => throwError(() => new NonRetryableError()) }]);
    expect(await deliver(app)).toMatchObject({ processed: 0, deadLettered: 1 });
  });

  it('is unsubscribed when its attempt times out', async () => {
    const unsubscribed = jest.fn();
    const processor = () => NEVER.pipe(finalize(unsubscribed));
    const retry = { attempts: 2, initialDelayMs: 1, awaitAborted: true };
    const app = await bootWith([{ processor, processingTimeoutMs: 5, retry }]);

    expect(await deliver(app)).toMatchObject({ processed: 0, deadLettered: 1 });
    expect(unsubscribed).toHaveBeenCalledTimes(2);
  });
});

describe('during boot', () => {
  it('writes are kept until every onModuleInit has run, and waiting is refused', async () => {
    const steps = [];
    const refusals = [];

    @Injectable()
    class Early {
      constructor(@InjectBuffer() readonly buffer) {
        buffer.push('constructor');
      }
      async onModuleInit() {
        this.buffer.push('init');
        const waits = [this.buffer.flush(), this.buffer.pushAsync('no', { until: 'processed' })];
        for (const { reason } of await Promise.allSettled(waits)) refusals.push(reason);
      }
      async onApplicationBootstrap() {
        await this.buffer.flush();
        steps.push('flushed');
      }
    }
    class SlowRoot {
      async onModuleInit() {
        await setTimeout(20);
        steps.push('root ready');
      }
    }
    const processor = (batch) => void steps.push(...batch);
    const buffers = [{ processor, partitions: 1, flushOn: { size: 1 } }];
    const early = moduleOf('Early', { providers: [Early] });
    Global()(early);
    await boot({ imports: [forRoot({ buffers }), early], providers: [SlowRoot] });

    expect(steps).toEqual(['root ready', 'constructor', 'init', 'flushed']);
    expect(refusals).toEqual([expect.any(BufferNotReadyError), expect.any(BufferNotReadyError)]);
  });
});

describe('dead letters', () => {
  class Undertaker {
    letters = [];

    @BufferDeadLetter()
    keep(letters) {
      return defer(async () => this.letters.push(...letters));
    }
  }

  it('go to @BufferDeadLetter, in place of a default handler', async () => {
    const onDeadLetter = jest.fn();
    const buffers = [{ processor: refuse }, { name: 'other', processor: refuse }];
    const app = await bootWith(buffers, [Undertaker], { defaults: { onDeadLetter } });
    await deliver(app);
    expect(app.get(Undertaker).letters).toMatchObject([{ item: 'item', reason: 'nonRetryable' }]);
    expect(onDeadLetter).not.toHaveBeenCalled();

    await deliver(app, 'other');
    expect(onDeadLetter).toHaveBeenCalledTimes(1);
  });

  it("are parked without a handler, and logged to Nest's logger", async () => {
    const app = await bootWith([{ processor: refuse }]);
    await deliver(app);

    expect(await app.get(getBufferToken()).deadLetters()).toMatchObject([{ item: 'item' }]);
    expect(logs.error).toContainEqual(expect.stringContaining('Buffer "default"'));
  });

  it('of a Dispenser are what is left at shutdown', async () => {
    const buffers = [{ type: 'dispenser' }, { name: 'unhandled', type: 'dispenser' }];
    const app = await bootWith(buffers, [Undertaker]);
    app.get(getBufferToken()).append(['a']);
    app.get(getBufferToken('unhandled')).append(['b', 'c']);
    await app.close();

    expect(app.get(Undertaker).letters).toMatchObject([{ item: 'a', reason: 'shutdown' }]);
    expect(app.get(getBufferToken('unhandled')).stats().parked).toBe(2);
    expect(logs.error).toEqual([expect.stringMatching(/"unhandled": 2 events left undelivered/)]);
  });
});

describe('@OnBufferEvent', () => {
  it('hears one buffer or all, from before the first partition starts', async () => {
    class Listener {
      heard = [];

      @OnBufferEvent('partition:start', 'a') started({ buffer }) {
        this.heard.push(`${buffer} started`);
      }
      @OnBufferEvent('write') written({ buffer }) {
        this.heard.push(`${buffer} written`);
      }
    }
    const processor = () => {};
    const buffers = [
      { name: 'a', processor, partitions: 1 },
      { name: 'b', processor },
      { name: 'ring', type: 'ring' },
    ];
    const app = await bootWith(buffers, [Listener]);
    await deliver(app, 'b');
    app.get(getBufferToken('ring')).write(1);

    expect(app.get(Listener).heard).toEqual(['a started', 'b written', 'ring written']);
  });

  it('harms nothing when it rejects', async () => {
    class Listener {
      @OnBufferEvent('processing:start') async listen() {
        throw new Error('oops');
      }
    }
    const app = await bootWith([{ processor() {} }], [Listener]);

    expect(await deliver(app)).toMatchObject({ processed: 1 });
    await app.close();
    expect(logs.error).toEqual([expect.stringContaining("'processing:start' listener failed")]);
  });
});
