import { once } from 'node:events';
import { request } from 'node:http';
import { connect as connectHttp2 } from 'node:http2';
import { connect } from 'node:net';
import { Controller, Get, Header, Req, Res, UseGuards } from '@nestjs/common';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { PartitionedBufferModule, RingBuffer, streamRing } from '../../lib/index.js';
import { findChromium, INSTALL_CHROMIUM, launchChromium } from '../../sample/demo/browser.js';
import { describeWith } from '../support/describe-with.js';
import { eventually } from '../support/eventually.js';
import { closedAfterTest, compile, logger, logs } from './support.js';

const ADAPTERS = [
  ['Express', () => new ExpressAdapter()],
  ['Fastify', () => new FastifyAdapter()],
];

async function serve(adapter, options = {}, port = 0) {
  const ring = new RingBuffer({ name: 'recent', capacity: 4, logger, ...options });
  const calls = { guarded: 0, ended: 0, responses: [] };
  const untilClientLeaves = {
    async canActivate(context) {
      calls.guarded++;
      await once(context.switchToHttp().getRequest().socket, 'close').catch(() => undefined);
      return true;
    },
  };

  @Controller()
  class Feed {
    @Get() @Header('Content-Type', 'text/html') page() {
      return '<title>Feed</title>';
    }
    @Get('feed') @Header('X-Own', 'kept') async feed(@Res() response) {
      calls.responses.push(response.raw ?? response);
      await streamRing(ring, response);
      calls.ended++;
    }
    @Get('guarded') @UseGuards(untilClientLeaves) guarded(@Res() response) {
      return this.feed(response);
    }
    @Get('wrong') wrong(@Req() wrong) {
      return streamRing(ring, wrong).catch(({ code, message }) => ({ code, message }));
    }
  }

  const imports = [PartitionedBufferModule.forRoot({ streamGraceMs: 0 })];
  const module = await compile({ imports, controllers: [Feed] });
  const app = closedAfterTest(module.createNestApplication(adapter(), { logger }));
  app.enableCors();
  await app.listen(port, '127.0.0.1');
  const url = await app.getUrl();
  const write = (events) => [...events].map((event) => ring.write(event));
  const hasReaders = (count) => eventually(() => expect(ring.stats().readers).toBe(count), 20_000);
  return { app, ring, url, port: Number(new URL(url).port), calls, write, hasReaders };
}

/** Reads a response's messages as `[event, data]`, and keeps the last id. */
function listen(response) {
  const client = { response, got: [], id: undefined, comments: 0 };
  let rest = '';
  response.setEncoding('utf8').on('error', () => undefined);
  response.on('data', (text) => {
    const blocks = (rest + text).split('\n\n');
    rest = blocks.pop();
    for (const block of blocks) {
      const fields = Object.fromEntries(block.split('\n').map((line) => line.split(/: (.*)/s, 2)));
      client.id = fields.id ?? client.id;
      if (block === ':') client.comments++;
      if ('data' in fields) client.got.push([fields.event ?? 'message', JSON.parse(fields.data)]);
    }
  });
  const gets = (...all) => eventually(() => expect(client.got).toEqual(all), 20_000);
  return Object.assign(client, { gets });
}

async function watch(url, lastId?, method = 'GET') {
  const headers = lastId === undefined ? {} : { 'Last-Event-ID': lastId };
  const sent = request(`${url}/feed`, { headers, method, agent: false }).end();
  return listen((await once(sent, 'response'))[0]);
}

const messages = (events) => [...events].map((event) => ['message', event]);

describe.each(ADAPTERS)('streamRing on %s', (_, adapter) => {
  it('sends what is recent and what follows, until the Ring stops', async () => {
    const { ring, url, write } = await serve(adapter);
    write([{ n: 1 }, 'a\n\ndata: b\r']);
    const client = await watch(url);
    write([undefined]);
    await Promise.all([once(client.response, 'end'), ring.stop()]);
    expect(client.got).toEqual(messages([{ n: 1 }, 'a\n\ndata: b\r', null]));
    expect(client.response.headers).toMatchObject({
      'content-type': 'text/event-stream; charset=utf-8',
      'cache-control': 'no-store, no-transform',
      'access-control-allow-origin': '*',
      'x-own': 'kept',
    });
    expect(logs.error).toEqual([]);
  });

  it('resumes after Last-Event-ID, and counts what is gone', async () => {
    const { url, write } = await serve(adapter);
    write('a');
    const first = await watch(url);
    await first.gets(...messages('a'));
    const { id } = first;
    write('b');
    await (await watch(url, id)).gets(...messages('b'));
    write('cdefg');
    await (await watch(url, id)).gets(['missed', 2], ...messages('defg'));
  });

  it('tells of a gap, once, for an id that it did not give out', async () => {
    const { url, write } = await serve(adapter);
    const lost = await watch(url, '0badcafe-0');
    await lost.gets(['missed', null]);
    const { id } = lost;
    write('a');
    await (await watch(url, id)).gets(...messages('a'));
    for (const other of ['0', '7', 'nonsense', `${id}9`, `${id}.5`, id.slice(0, -1)]) {
      await (await watch(url, other)).gets(['missed', null], ...messages('a'));
    }
  });

  it('leaves no reader for clients that left during a guard, or later', async () => {
    const { url, calls, write, hasReaders } = await serve(adapter, { overflow: 'dropNewest' });
    const early = Array.from({ length: 20 }, () =>
      request(`${url}/guarded`, { agent: false })
        .on('error', () => undefined)
        .end(),
    );
    await eventually(() => expect(calls.guarded).toBe(20));
    for (const each of early) each.destroy();
    (await watch(url)).response.destroy();
    await eventually(() => expect(calls.ended).toBe(21), 20_000);
    await hasReaders(0);

    const client = await watch(url);
    write('abcd');
    await client.gets(...messages('abcd'));
    expect(write('efgh')).toEqual([true, true, true, true]);
    expect(logs.error).toEqual([]);
  });

  it('leaves no reader for a HEAD request, or for pipelined ones', async () => {
    const { url, port, calls, hasReaders } = await serve(adapter);
    expect((await watch(url, undefined, 'HEAD')).response.statusCode).toBe(200);
    expect(calls.ended).toBe(1);
    const socket = connect(port, '127.0.0.1').resume();
    socket.write('GET /feed HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(3));
    await hasReaders(3);
    socket.destroy();
    await hasReaders(0);
  });

  it.each(['reads on', 'leaves'])(
    'holds one event for a stalled client, which %s',
    async (then) => {
      const { ring, url, calls, hasReaders } = await serve(adapter);
      const client = await watch(url);
      client.response.pause();
      const large = 'x'.repeat(200_000);
      for (let n = 0; n < 200; n++) {
        ring.write({ n, large });
        await new Promise(setImmediate);
      }
      expect(calls.responses[0].writableLength).toBeLessThan(2 * large.length);
      if (then === 'leaves') {
        client.response.destroy();
        await eventually(() => expect(calls.ended).toBe(1), 20_000);
        return hasReaders(0);
      }
      await Promise.all([once(client.response.resume(), 'end'), ring.stop()]);
      const counts = client.got.map(([event, data]) => (event === 'missed' ? data : 1));
      expect(counts.length).toBeLessThan(200);
      expect(counts.reduce((sum, count) => sum + count)).toBe(200);
    },
  );

  it('counts an event that is no JSON as missed, and logs that once', async () => {
    const { url, write } = await serve(adapter);
    write([1n, 'a', { secret: 2n }]);
    await (await watch(url)).gets(['missed', 1], ['message', 'a'], ['missed', 1]);
    expect(logs.error).toEqual([expect.stringContaining('cannot be written as JSON (TypeError)')]);
  });

  it('is ended by a shutdown, while events go on', async () => {
    const { app, ring, url } = await serve(adapter);
    const { response } = await watch(url);
    const writing = setInterval(() => ring.write('a'), 1);
    await Promise.all([once(response, 'end'), app.close()]).finally(() => clearInterval(writing));
    expect([response.complete, ring.stats().readers, logs.error]).toEqual([true, 0, []]);
  });

  it('refuses what is no response', async () => {
    const { url, ring } = await serve(adapter);
    expect(await (await fetch(`${url}/wrong`)).json()).toEqual({
      code: 'BUFFER_INVALID_ARGUMENT',
      message: expect.stringContaining("streamRing needs the route's @Res()"),
    });
    expect(ring.stats().readers).toBe(0);
  });
});

describe('streamRing', () => {
  const [[, express]] = ADAPTERS;

  it('refuses what is no Ring, and a response that has begun', async () => {
    await expect(streamRing(undefined, {})).rejects.toThrow('the first argument must be a Ring');
    const { url, ring, calls } = await serve(express);
    await watch(url);
    await expect(streamRing(ring, calls.responses[0])).rejects.toThrow('that has not begun');
  });

  it('sends a comment now and then, until the client leaves', async () => {
    const { url, calls } = await serve(express);
    const [set, clear] = ['setInterval', 'clearInterval'].map((name) =>
      jest.spyOn(globalThis, name),
    );
    const client = await watch(url);
    const index = set.mock.calls.findIndex(([, ms]) => ms === 15_000);
    set.mock.calls[index][0]();
    await eventually(() => expect(client.comments).toBe(1));
    client.response.destroy();
    await eventually(() => expect(calls.ended).toBe(1));
    expect(clear).toHaveBeenCalledWith(set.mock.results[index].value);
    jest.restoreAllMocks();
  });

  it('serves HTTP/2, and leaves no reader when a stream is reset', async () => {
    const { url, calls, write, hasReaders } = await serve(
      () => new FastifyAdapter({ http2: true }),
    );
    const session = connectHttp2(url);
    const client = listen(session.request({ ':path': '/feed' }));
    const early = session.request({ ':path': '/guarded' });
    write('ab');
    await client.gets(...messages('ab'));
    await eventually(() => expect(calls.guarded).toBe(1));
    for (const stream of [client.response, early]) stream.destroy();
    await eventually(() => expect(calls.ended).toBe(2), 20_000).finally(() => session.destroy());
    await hasReaders(0);
  });
});

describeWith(
  'Chromium',
  findChromium(),
  INSTALL_CHROMIUM,
)("a browser's EventSource", () => {
  let browser;
  beforeAll(async () => (browser = await launchChromium()), 60_000);
  afterAll(() => browser?.close());

  // The browser waits three seconds before each return.
  it.each(ADAPTERS)(
    'follows a Ring on %s through a cut and a restart',
    async (_, adapter) => {
      const before = await serve(adapter);
      const page = await browser.newPage();
      await page.goto(before.url);
      await page.evaluate(`
      const got = [];
      const source = new EventSource('/feed');
      for (const type of ['message', 'missed']) {
        source.addEventListener(type, ({ data }) => got.push([type, JSON.parse(data)]));
      }
      Object.assign(window, { got, source }) && 0;
    `);
      const gets = (...all) =>
        eventually(async () => expect(await page.evaluate('got.slice()')).toEqual(all), 30_000);
      await before.hasReaders(1);

      // It is cut before its first event, and still learns what it missed.
      before.calls.responses[0].end();
      await before.hasReaders(0);
      before.write('abcdef');
      const first = [['missed', 2], ...messages('cdef')];
      await gets(...first);

      await before.app.close();
      const after = await serve(adapter, {}, before.port);
      after.write('xy');
      await gets(...first, ['missed', null], ...messages('xy'));

      await page.close();
      await after.hasReaders(0);
    },
    90_000,
  );
});
