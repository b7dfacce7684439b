import { once } from 'node:events';
import { Controller, Get, Param, UseFilters } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { WsAdapter } from '@nestjs/platform-ws';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { WebSocket } from 'ws';
import { RateLimiterManager, TokenBucketRateLimiter } from '../../lib/flow/index.js';
import {
  BufferErrorFilter,
  NonRetryableError,
  QueueBuffer,
  RetryLaterFilter,
} from '../../lib/index.js';
import { closedAfterTest, compile, logger, never } from './support.js';

const throwing = (error) => () => Promise.reject(error);
const dataError = Object.assign(new Error('secret'), { code: '23502', severity: 'ERROR' });
const write = (buffer, more) => buffer.pushAsync('secret', { until: 'processed', ...more });
const twice = (buffer) => Promise.all([write(buffer), write(buffer)]);
const create = () => new TokenBucketRateLimiter({ capacity: 1, refillIntervalMs: 59_900 });
const oneTry = { attempts: 1 };

/** A buffer's options, and what a request does with it. */
const CASES = {
  full: [{ capacity: 1 }, (buffer) => buffer.pushAll([1, 2])],
  closed: [{}, (buffer) => buffer.stop().then(() => write(buffer))],
  takenBack: [{ deadlineMs: 1 }, (buffer) => (buffer.pause(), write(buffer))],
  inCall: [{ deadlineMs: 200 }, write],
  aborted: [{}, (buffer) => write(buffer, { signal: AbortSignal.timeout(1) })],
  outage: [{ processor: throwing(new Error('secret')), retry: oneTry }, write],
  badBatch: [{ processor: throwing(new NonRetryableError('secret')) }, twice],
  refused: [{ processor: throwing(new NonRetryableError('secret')) }, write],
  isolated: [{ processor: throwing(dataError), retry: { isolate: true } }, twice],
  badAlone: [{ processor: throwing(dataError), retry: oneTry }, write],
  invalid: [{ validate: () => false }, write],
  large: [{ processingBatchBytes: 1 }, write],
  limited: [
    {
      get admission() {
        return { key: () => 1, limiter: new RateLimiterManager({ create }) };
      },
    },
    (buffer) => buffer.push(1) && write(buffer),
  ],
  bug: [{}, (buffer) => write(buffer, { until: 'durable' })],
};

async function run(name) {
  const [options, act] = CASES[name];
  const silent = { warn() {}, error() {} };
  const buffer = new QueueBuffer({ partitions: 1, processor: never, logger: silent, ...options });
  try {
    await act(buffer);
  } finally {
    await buffer.stop({ timeoutMs: 0 });
  }
}

@Controller()
class Api {
  @Get(':name') run(@Param('name') name) {
    return run(name);
  }
  @Get('shown/:name')
  @UseFilters(new BufferErrorFilter({ showMessage: true }))
  shown(@Param('name') name) {
    return run(name);
  }
}

describe.each([ExpressAdapter, FastifyAdapter])('BufferErrorFilter on %p', (Adapter) => {
  it('tells later from never, and quotes neither an item nor the sink', async () => {
    const providers = [{ provide: APP_FILTER, useClass: BufferErrorFilter }];
    const module = await compile({ controllers: [Api], providers });
    const app = closedAfterTest(module.createNestApplication(new Adapter(), { logger }));
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    const answers = {};
    for (const name of Object.keys(CASES)) {
      const response = await fetch(`${url}/${name}`);
      const { code, maybeDelivered } = await response.json();
      const parts = [response.status, response.headers.get('retry-after'), code, maybeDelivered];
      answers[name] = parts.filter(Boolean).join(' ');
      expect(await (await fetch(`${url}/shown/${name}`)).text()).not.toContain('secret');
    }

    expect(answers).toEqual({
      full: '503 1 BUFFER_FULL',
      closed: '503 1 BUFFER_CLOSED',
      takenBack: '503 1 BUFFER_TIMEOUT',
      inCall: '503 1 BUFFER_TIMEOUT true',
      aborted: '503 1 BUFFER_ABORTED',
      outage: '503 1 BUFFER_ITEM_NOT_PROCESSED',
      badBatch: '503 1 BUFFER_ITEM_NOT_PROCESSED',
      refused: '422 BUFFER_ITEM_NOT_PROCESSED',
      isolated: '422 BUFFER_ITEM_NOT_PROCESSED',
      badAlone: '422 BUFFER_ITEM_NOT_PROCESSED',
      invalid: '422 BUFFER_VALIDATION',
      large: '422 BUFFER_ITEM_TOO_LARGE',
      limited: '429 60 BUFFER_RATE_LIMITED',
      bug: '500',
    });
  });
});

it.each([
  [RetryLaterFilter, 'full', 503],
  [BufferErrorFilter, 'invalid', 422],
])('%p sends a client of ws the exception frame', async (Filter, name, statusCode) => {
  @WebSocketGateway()
  @UseFilters(Filter)
  class Gateway {
    @SubscribeMessage('write') write() {
      return run(name);
    }
  }
  const module = await compile({ providers: [Gateway] });
  const app = closedAfterTest(module.createNestApplication({ logger }));
  await app.useWebSocketAdapter(new WsAdapter(app)).listen(0, '127.0.0.1');
  const client = new WebSocket((await app.getUrl()).replace('http', 'ws'));
  await once(client, 'open');
  client.send(JSON.stringify({ event: 'write' }));
  const [frame] = await once(client, 'message');
  client.terminate();

  expect(JSON.parse(frame)).toMatchObject({
    event: 'exception',
    data: { status: 'error', statusCode },
  });
});
