import { setImmediate } from 'node:timers/promises';
import { Controller, Post } from '@nestjs/common';
import { BufferRegistry, PartitionedBufferModule } from '../../lib/index.js';
import { compile, logger, logs } from '../nest/support.js';

describe('a database that closes in onModuleDestroy, under steady traffic', () => {
  it('lets the server close first, so that it stops acknowledging what cannot be stored', async () => {
    let isOpen = true;
    let acknowledged = 0;
    let wasListening;
    const failed = jest.fn();

    @Controller()
    class Api {
      @Post() post() {
        views.push(1);
      }
      async onModuleDestroy() {
        isOpen = false;
        while (failed.mock.calls.length === 0) await setImmediate();
      }
    }
    const processor = () => {
      if (isOpen) return;
      wasListening = app.getHttpServer().listening;
      // The database comes back once the server has closed, so that the test need not wait.
      if (wasListening) throw new Error(failed());
    };
    const root = PartitionedBufferModule.forRoot({
      shutdownTimeoutMs: 600_000,
      buffers: [{ processor, retry: { attempts: Infinity, maxDelayMs: 20 } }],
    });
    const module = await compile({ imports: [root], controllers: [Api] });
    const app = module.createNestApplication({ logger });
    await app.listen(0, '127.0.0.1');
    const views = app.get(BufferRegistry).get();
    const url = await app.getUrl();
    const traffic = (async () => {
      while (
        await fetch(url, { method: 'POST' }).then(
          ({ ok }) => ok,
          () => false,
        )
      )
        acknowledged++;
    })();

    await app.close();
    await traffic;

    expect(wasListening).toBe(false);
    expect(logs.warn.join()).toMatch(/close that in onApplicationShutdown/);
    expect(views.stats()).toMatchObject({ processed: acknowledged, deadLettered: 0 });
  });
});
