import { once } from 'node:events';
import { Agent, get } from 'node:http';
import { connect } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { Controller, Get, Sse } from '@nestjs/common';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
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

describe('a connection that brings no request', () => {
  const HALF = 'GET / HTTP/1.1\r\nHost: a\r\n';

  it.each([
    ['Express', () => new ExpressAdapter(), ['', HALF, `${HALF}\r\n${HALF}`]],
    ['Fastify', () => new FastifyAdapter(), ['', HALF, `${HALF}\r\n${HALF}`]],
    ['HTTP/2', () => new FastifyAdapter({ http2: true }), ['']],
    ['HTTPS', () => new FastifyAdapter({ https: {} }), ['']],
  ])('does not hold up the shutdown on %s', async (_, adapter, texts) => {
    const module = await compile({ imports: [forRoot()] });
    const app = module.createNestApplication(adapter(), { logger });
    await app.listen(0, '127.0.0.1');
    const server = app.getHttpServer();
    const clients = [];
    for (const text of texts) {
      const client = connect({
        port: server.address().port,
        host: '127.0.0.1',
        allowHalfOpen: true,
      });
      clients.push(client.on('error', () => {}).resume());
      client.write(text);
      const [socket] = await once(server, 'connection');
      while (socket.bytesRead < text.length) await setTimeout(5);
    }
    try {
      expect(await Promise.race([app.close(), setTimeout(4000, 'open', { ref: false })])).not.toBe(
        'open',
      );
    } finally {
      for (const client of clients) client.destroy();
    }
  });

  it('is told from one whose answer takes longer than that', async () => {
    const begun = new Subject();
    @Controller()
    class Api {
      @Get() slow() {
        begun.complete();
        return setTimeout(1300, 'done');
      }
    }
    const module = await compile({
      imports: [forRoot({ shutdownTimeoutMs: 100 })],
      controllers: [Api],
    });
    const app = module.createNestApplication({ logger });
    await app.listen(0, '127.0.0.1');
    const answer = fetch(await app.getUrl()).then((response) => response.text());
    await begun.forEach(() => {});
    await app.close();
    expect(await answer).toBe('done');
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
