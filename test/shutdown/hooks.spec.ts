import { PassThrough } from 'node:stream';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { Controller, Inject } from '@nestjs/common';
import { ClientProxyFactory, EventPattern, Transport } from '@nestjs/microservices';
import { lastValueFrom, Subject } from 'rxjs';
import {
  BufferClosedError,
  BufferRegistry,
  getBufferToken,
  InjectBuffer,
  PartitionedBufferModule,
} from '../../lib/index.js';
import { bootWith, compile, logger, logs, never, nextEvent } from '../nest/support.js';
import { freePort } from '../support/free-port.js';

const { forRoot } = PartitionedBufferModule;

/** A provider that notes when the app's first shutdown hook runs. */
const closingInto = (steps) => ({
  provide: 'database',
  useValue: { onModuleDestroy: () => void steps.push('closed') },
});

describe('the shutdown', () => {
  it('closes all five kinds', async () => {
    const buffers = [
      ...['queue', 'map', 'counter'].map((type) => ({ name: type, type, processor() {} })),
      ...['dispenser', 'ring'].map((type) => ({ name: type, type })),
    ];
    const app = await bootWith(buffers);
    await app.close();

    const registry = app.get(BufferRegistry);
    expect(registry.list().map((buffer) => buffer.stats().state)).toEqual(Array(5).fill('stopped'));
    expect(() => registry.get('queue').push(1)).toThrow(BufferClosedError);
  });

  it('has one deadline for all buffers and hooks', async () => {
    jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] });
    try {
      const onDeadLetter = jest.fn();
      const buffers = ['a', 'b', 'c'].map((name) => ({ name, processor: never, onDeadLetter }));
      const app = await bootWith(buffers);
      for (const buffer of app.get(BufferRegistry).list()) buffer.push(1);
      const closed = app.close();
      await setImmediate();

      await jest.advanceTimersByTimeAsync(24_990);
      expect(onDeadLetter).not.toHaveBeenCalled();
      await jest.advanceTimersByTimeAsync(20);
      await closed;
      expect(onDeadLetter).toHaveBeenCalledTimes(3);
      expect(jest.getTimerCount()).toBe(0);
    } finally {
      jest.useRealTimers();
    }
  });

  it("reports at the deadline even while another provider's hook hangs", async () => {
    let report;
    class Stuck {
      @InjectBuffer() buffer;
      async onModuleDestroy() {
        this.buffer.push('late');
        report = await nextEvent(this.buffer, 'deadLetter');
      }
    }
    const app = await bootWith([{ processor: never }], [Stuck], { shutdownTimeoutMs: 1000 });
    await app.close();

    expect(report.letters).toMatchObject([{ item: 'late', reason: 'shutdown' }]);
  });

  it('goes on when a buffer was stopped by hand, or throws', async () => {
    const processor = jest.fn();
    const names = ['stopped', 'broken', 'sound'];
    const app = await bootWith(names.map((name) => ({ name, processor })));
    const [stopped, broken, sound] = names.map((name) => app.get(getBufferToken(name)));
    await stopped.stop();
    jest.spyOn(broken, 'flush').mockRejectedValue(new Error('broken'));
    jest.spyOn(broken, 'stop').mockRejectedValueOnce(new Error('broken'));
    sound.push(1);
    await app.close();
    await broken.stop();

    expect(sound.stats()).toMatchObject({ state: 'stopped', processed: 1 });
    expect(logs.error).toEqual([expect.stringContaining('A step of the shutdown failed')]);
  });

  it("lets a Dispenser's subscribers finish, and delivers what they write on", async () => {
    const steps = [];
    const buffers = [
      { name: 'jobs', type: 'dispenser' },
      { name: 'results', processor: (batch) => void steps.push(...batch), partitions: 1 },
    ];
    const app = await bootWith(buffers, [closingInto(steps)]);
    const [jobs, results] = buffers.map((buffer) => app.get(getBufferToken(buffer)));
    const loop = (async () => {
      for await (const events of jobs.stream()) results.pushAll(await setTimeout(15, events));
    })();
    jobs.append([1, 2, 3]);
    await app.close();
    await loop;

    expect(steps).toEqual([1, 2, 3, 'closed']);
  });

  it("serves a Dispenser's jobs that outlast their handler before the app's hooks", async () => {
    const steps = [];
    const app = await bootWith([{ name: 'jobs', type: 'dispenser' }], [closingInto(steps)]);
    const jobs = app.get(getBufferToken('jobs'));
    const subscription = jobs.subscribe(([job]) => {
      void setTimeout(60).then(() => (steps.push(job), subscription.ask(1)));
    });
    subscription.ask(1);
    jobs.append([1, 2, 3, 4]);
    await app.close();

    expect(steps).toEqual([1, 2, 3, 4, 'closed']);
  });

  it.each([false, true])('ends a pushFrom before the hooks, with auto: %s', async (auto) => {
    const steps = [];
    const processor = async (batch) => void steps.push(...(await setTimeout(20, batch)));
    const app = await bootWith([{ processor, auto, partitions: 1 }], [closingInto(steps)]);
    const source = new PassThrough({ objectMode: true });
    const onDone = async (done) => void steps.push(await setTimeout(50, `acked ${done}`));
    const pushed = app.get(getBufferToken()).pushFrom(source, { onDone });
    source.write(1);
    await setImmediate();
    await app.close();

    expect([steps, source.destroyed]).toEqual([[1, 'acked 1', 'closed'], true]);
    expect(await pushed).toEqual({ stored: 1, failed: 0, stopped: true });
  });

  it('stops a Dispenser before the buffers that take its leftovers', async () => {
    const processor = jest.fn();
    const onDeadLetter = async (letters) => {
      await setImmediate();
      app.get(getBufferToken()).push(letters[0].item);
    };
    const app = await bootWith([{ processor }, { name: 'jobs', type: 'dispenser', onDeadLetter }]);
    app.get(getBufferToken('jobs')).append(['left']);
    await app.close();

    expect(processor).toHaveBeenCalledWith(['left'], expect.anything());
  });

  it('waits for the message handler of a microservice', async () => {
    const steps = [];
    const begun = new Subject();
    @Controller()
    class Consumer {
      constructor(@Inject(getBufferToken()) readonly buffer) {}
      @EventPattern('view') async handle(view) {
        begun.complete();
        this.buffer.push(await setTimeout(100, view));
      }
    }
    const module = await compile({
      imports: [forRoot({ buffers: [{ processor: (batch) => void steps.push(...batch) }] })],
      controllers: [Consumer],
      providers: [closingInto(steps)],
    });
    const tcp = {
      transport: Transport.TCP,
      options: { host: '127.0.0.1', port: await freePort() },
    };
    const app = module.createNestMicroservice({ ...tcp, logger });
    await app.listen();
    const client = ClientProxyFactory.create(tcp);
    client.emit('view', 'late');
    await lastValueFrom(begun, { defaultValue: undefined });
    await client.close();
    await app.close();

    expect(steps).toEqual(['late', 'closed']);
  });
});
