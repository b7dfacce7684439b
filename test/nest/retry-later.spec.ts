import { Controller, Get, Param, Res, UseFilters } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { ClientProxyFactory, MessagePattern, Transport } from '@nestjs/microservices';
import { lastValueFrom } from 'rxjs';
import { QueueBuffer, RetryLaterFilter } from '../../lib/index.js';
import { freePort } from '../support/free-port.js';
import { closedAfterTest, compile, logger, logs, moduleOf, never } from './support.js';

async function refuse(how) {
  const buffer = new QueueBuffer({
    capacity: 1,
    processor: never,
    logger: { warn() {}, error() {} },
  });
  try {
    if (how === 'closed') await buffer.stop();
    buffer.push(1);
    if (how === 'timeout') await buffer.pushAsync(2, { timeoutMs: 1 });
    if (how === 'other') throw new Error('other');
    buffer.push(2);
  } finally {
    await buffer.stop({ timeoutMs: 0 });
  }
}

@Controller()
class Api {
  @Get('refuse/:how') refuse(@Param('how') how) {
    return refuse(how);
  }
  @Get('own')
  @UseFilters(new RetryLaterFilter({ retryAfterSeconds: '7', showMessage: true }))
  own() {
    return refuse('full');
  }
  @Get('begun') begun(@Res() response) {
    response.write('begun');
    return refuse('full');
  }
  @MessagePattern('write') write() {
    return refuse('full');
  }
}

const metadata = {
  controllers: [Api],
  providers: [{ provide: APP_FILTER, useClass: RetryLaterFilter }],
};

describe('RetryLaterFilter on Express', () => {
  let get;
  beforeEach(async () => {
    const Guarded = moduleOf('Guarded', {});
    Guarded.prototype.configure = (consumer) =>
      consumer.apply(() => refuse('full')).forRoutes('middleware');
    const module = await compile({ ...metadata, imports: [Guarded] });
    const app = closedAfterTest(module.createNestApplication({ logger }));
    await app.listen(0, '127.0.0.1');
    get = async (path) => {
      const response = await fetch(`${await app.getUrl()}/${path}`);
      const isJson = response.headers.get('content-type')?.includes('json');
      const body = await (isJson ? response.json() : response.text());
      return [response.status, response.headers.get('retry-after'), body];
    };
  });

  it.each([
    ['refuse/full', 'BUFFER_FULL'],
    ['refuse/closed', 'BUFFER_CLOSED'],
    ['refuse/timeout', 'BUFFER_TIMEOUT'],
    ['middleware', 'BUFFER_FULL'],
  ])('answers %s with 503 and Retry-After', async (path, code) => {
    const body = { statusCode: 503, code, message: 'Service Unavailable' };
    expect(await get(path)).toEqual([503, '1', body]);
  });

  it('takes its options', async () => {
    const message = expect.stringContaining('is full');
    expect(await get('own')).toMatchObject([503, '7', { message }]);
  });

  it('leaves other errors alone, and ends an answer that has begun', async () => {
    expect(await get('refuse/other')).toMatchObject([500, null, {}]);
    expect(await get('begun')).toEqual([200, null, 'begun']);
  });
});

describe('RetryLaterFilter', () => {
  it("gives a microservice's caller the code", async () => {
    const options = { host: '127.0.0.1', port: await freePort() };
    const tcp = { transport: Transport.TCP, options };
    const module = await compile(metadata);
    await closedAfterTest(module.createNestMicroservice({ ...tcp, logger })).listen();
    const client = closedAfterTest(ClientProxyFactory.create(tcp));

    const error = await lastValueFrom(client.send('write', 1)).catch((error) => error);
    await client.close();

    expect(error).toMatchObject({ status: 'error', code: 'BUFFER_FULL' });
    expect(logs.error).toEqual([expect.stringContaining('is full')]);
  });

  it('refuses a bad option', () => {
    expect(() => new RetryLaterFilter({ retryAfterSeconds: 0.5 })).toThrow('retryAfterSeconds');
  });
});
