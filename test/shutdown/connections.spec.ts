import { once } from 'node:events';
import { Agent, get } from 'node:http';
import { setTimeout } from 'node:timers/promises';
import { Controller, Get, Sse } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { Subject } from 'rxjs';
import { PartitionedBufferModule } from '../../lib/index.js';
import { compile, logger } from '../nest/support.js';

const { forRoot } = PartitionedBufferModule;

describe('a keep-alive connection at shutdown', () => {
  it('is closed after a response that outlasts the drain', async () => {
    let answer;
    const begun = new Subject();
    @Controller()
    class Api {
      @Get() async outlast() {
        begun.complete();
        while (app.getHttpServer().listening) await setTimeout(5);
      }
      async onModuleDestroy() {
        answer = once(get(url, { agent: new Agent({ keepAlive: true }) }), 'response');
        await begun.forEach(() => {});
      }
    }
    const module = await Test.createTestingModule({
      imports: [forRoot()],
      controllers: [Api],
    }).compile();
    const app = module.createNestApplication({ logger });
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    await app.close();

    const [response] = await answer;
    expect([response.statusCode, response.headers.connection]).toEqual([200, 'close']);
  });
});

describe('an event stream at shutdown', () => {
  async function serve(options) {
    const events = new Subject();
    @Controller()
    class Api {
      @Sse('events') stream() {
        return events;
      }
    }
    const module = await compile({ imports: [forRoot(options)], controllers: [Api] });
    const app = module.createNestApplication({ logger });
    await app.listen(0, '127.0.0.1');
    const [response] = await once(get(`${await app.getUrl()}/events`), 'response');
    return { app, events, response };
  }

  it('is cut when its client does not read', async () => {
    const { app, events, response } = await serve({ streamGraceMs: 0 });
    const ended = once(response.on('error', () => {}).socket, 'close').catch(() => {});
    for (let n = 0; n < 3; n += 1) await setTimeout(20, events.next({ data: 'x'.repeat(3e6) }));
    await app.close();

    response.resume();
    await ended;
    expect(events.observed).toBe(false);
  });

  it('runs to its own end with endStreamsOnShutdown off', async () => {
    const { app, events, response } = await serve({ endStreamsOnShutdown: false });
    const chunks = response.toArray();
    const closed = app.close();
    await setTimeout(200);
    events.next({ data: 'last' });
    events.complete();
    await closed;

    expect((await chunks).join('')).toContain('data: last');
  });
});
