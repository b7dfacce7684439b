import { createServer } from 'node:http';
import * as grpc from '@grpc/grpc-js';
import { PrismaLibSql } from '@prisma/adapter-libsql';
import axios from 'axios';
import { Redis } from 'ioredis';
import { assertOk, isDataError } from '../../lib/core/index.js';
import { evidenceOf, isMissingReference } from '../../lib/core/model/errors/evidence.js';
import { describeWith } from '../support/describe-with.js';
import { freePort } from '../support/free-port.js';
import { findRedis, INSTALL_REDIS, startRedis } from '../support/redis.js';
import { evidenceFrom, load, thrownBy, useServer } from './support.js';

describe('the errors of HTTP clients', () => {
  const site = useServer(
    createServer((request, response) => {
      const [, what, type] = request.url.split('/');
      if (what === 'reset') request.socket.resetAndDestroy();
      else if (what === 'close') request.socket.end();
      else if (what !== 'hang') response.writeHead(Number(what)).end(`{"__type":"${type}"}`);
    }),
  );
  const at = (path) => `http://127.0.0.1:${site.port}/${path}`;
  const clients = {
    fetch: (url, ms) =>
      fetch(url, { method: 'POST', signal: AbortSignal.timeout(ms) }).then(assertOk),
    axios: (url, timeout) => axios.post(url, {}, { timeout, proxy: false }),
    got: (url, response) => load('got').got.post(url, { timeout: { response } }),
    aws(endpoint, ms) {
      const { SQS } = load('@aws-sdk/client-sqs');
      const credentials = { accessKeyId: 'test', secretAccessKey: 'test' };
      const settings = { region: 'test', defaultsMode: 'standard', maxAttempts: 1 };
      const sqs = new SQS({ ...settings, endpoint, credentials });
      return sqs
        .listQueues({}, { abortSignal: AbortSignal.timeout(ms) })
        .finally(() => sqs.destroy());
    },
  };
  const evidence = (client, url, ms = 20_000) => evidenceFrom(() => clients[client](url, ms));

  describe.each(Object.keys(clients))('through %s', (client) => {
    it.each([
      ['outage', [401, 502, 503]],
      ['noAnswer', [504, 'reset', 'close']],
      ['throttled', [429]],
      ['size', [413]],
      ['data', [422]],
      ['unknown', [403, 404, 500]],
    ])('is %p for %p', async (expected, paths) => {
      for (const path of paths)
        expect([path, await evidence(client, at(path))]).toEqual([path, expected]);
    });

    it('tells a refused connection from a call that timed out', async () => {
      expect(await evidence(client, `http://127.0.0.1:${await freePort()}`)).toBe('outage');
      expect(await evidence(client, at('hang'), 30)).toBe('noAnswer');
    });
  });

  it.each([
    ['fetch', 'ThrottlingException', 'data'],
    ['aws', 'ThrottlingException', 'throttled'],
    ['aws', 'ExpiredTokenException', 'outage'],
    ['aws', 'BatchRequestTooLong', 'size'],
    ['aws', 'QueueDoesNotExist', 'unknown'],
  ])('through %s, a 400 that names %s is %p', async (client, type, expected) => {
    expect(await evidence(client, at(`400/${type}`))).toBe(expected);
  });
});

describe('the errors of gRPC', () => {
  const same = (bytes) => bytes;
  const server = new grpc.Server({ 'grpc.max_receive_message_length': 1000 });
  let port;

  beforeAll(async () => {
    const answer = ({ request }, done) => request[0] > 0 && done({ code: request[0], details: '' });
    server.register('/sink/write', answer, same, same, 'unary');
    const credentials = grpc.ServerCredentials.createInsecure();
    port = await new Promise((done) =>
      server.bindAsync('127.0.0.1:0', credentials, (_, n) => done(n)),
    );
  });
  afterAll(() => server.forceShutdown());

  async function evidence(bytes, { to = port, ms = 20_000 } = {}) {
    const options = { 'grpc.enable_http_proxy': 0 };
    const client = new grpc.Client(
      `ipv4:127.0.0.1:${to}`,
      grpc.credentials.createInsecure(),
      options,
    );
    const error = await new Promise((done) =>
      client.makeUnaryRequest(
        '/sink/write',
        same,
        same,
        bytes,
        { deadline: Date.now() + ms },
        done,
      ),
    );
    client.close();
    return evidenceOf(error);
  }

  it.each([
    ['INVALID_ARGUMENT', 'data'],
    ['RESOURCE_EXHAUSTED', 'throttled'],
    ['UNAVAILABLE', 'outage'],
    ['UNAUTHENTICATED', 'outage'],
    ['INTERNAL', 'unknown'],
  ])('takes %s as %p', async (status, expected) => {
    expect(await evidence(Buffer.of(grpc.status[status]))).toBe(expected);
  });

  it('knows a message that is too large, a deadline, and a server that is absent', async () => {
    expect(await evidence(Buffer.alloc(2000))).toBe('size');
    expect(await evidence(Buffer.of(0), { ms: 30 })).toBe('noAnswer');
    expect(await evidence(Buffer.of(0), { to: await freePort() })).toBe('outage');
  });
});

describeWith(
  'Redis',
  findRedis(),
  INSTALL_REDIS,
)('the errors of ioredis', () => {
  let server;
  beforeAll(async () => void (server = await startRedis({ password: 'right' })));
  afterAll(() => server?.stop());

  async function evidence(call, options = {}) {
    const settings = { host: '127.0.0.1', port: server.port, password: 'right', ...options };
    const redis = new Redis({ maxRetriesPerRequest: 0, ...settings }).on('error', () => undefined);
    return evidenceFrom(() => call(redis)).finally(() => redis.disconnect());
  }
  const write = (redis) => redis.set('key', 'text');

  it('tells a fault of the server from one of a key', async () => {
    const wrongType = (redis) => write(redis).then(() => redis.incr('key'));
    const full = (redis) => redis.config('SET', 'maxmemory', 1).then(() => write(redis));
    expect(await evidence(wrongType)).toBe('unknown');
    expect(await evidence(write, { password: 'wrong' })).toBe('outage');
    expect(await evidence(write, { port: await freePort() })).toBe('outage');
    expect(await evidence(write, { enableOfflineQueue: false })).toBe('outage');
    expect(await evidence((redis) => redis.blpop('list', 0), { commandTimeout: 200 })).toBe(
      'noAnswer',
    );
    expect(await evidence(full)).toBe('outage');
  });
});

describe("the errors of Prisma's adapter for libSQL", () => {
  let adapter;
  const run = (sql) => adapter.executeRaw({ sql, args: [], argTypes: [] });

  beforeAll(async () => {
    adapter = await new PrismaLibSql({ url: ':memory:' }).connect();
    await run(`CREATE TABLE views (
      id integer PRIMARY KEY, n int NOT NULL UNIQUE CHECK (n > 0), parent int REFERENCES views)`);
  });
  afterAll(() => adapter?.dispose());

  it.each([
    ['a repeated id', '(1, 1, null), (1, 2, null)', false],
    ['a repeated value', '(1, 1, null), (2, 1, null)', false],
    ['a null', '(1, null, null)', false],
    ['a check', '(1, 0, null)', false],
    ['a wrong type', "('text', 1, null)", false],
    ['a foreign key', '(1, 1, 2)', true],
  ])('blames the data for %s in raw SQL', async (_, rows, isReference) => {
    const error = await thrownBy(() => run(`INSERT INTO views VALUES ${rows}`));
    expect([isDataError(error), isMissingReference(error)]).toEqual([true, isReference]);
  });

  it('does not blame the data for a missing table', async () => {
    expect(isDataError(await thrownBy(() => run('INSERT INTO gone VALUES (1)')))).toBe(false);
  });
});
