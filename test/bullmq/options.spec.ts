import { inspect } from 'node:util';
import { Redis } from 'ioredis';
import { bullmqTransport } from '../../lib/bullmq/index.js';
import { defaultCodec } from '../../lib/codec/msgpack-codec.js';

// Making a transport opens no connection, so no server is behind this.
const connection = 'redis://:s3cret@127.0.0.1:1';

function refusalOf(options) {
  try {
    bullmqTransport(options);
  } catch (error) {
    return error;
  }
  throw new Error('The options were accepted.');
}

describe('bullmqTransport options', () => {
  it('both writes and processes, with the codec of the journal, unless told otherwise', () => {
    expect(bullmqTransport({ connection })).toMatchObject({ role: 'both', codec: defaultCodec });
  });

  it('takes numbers as text', () => {
    const worker = { lockDuration: ' 500 ', maxStalledCount: '0' };
    expect(bullmqTransport({ connection, maxBacklog: '10', worker }).role).toBe('both');
  });

  it.each([
    ['connection', undefined],
    ['connection', {}],
    ['connection', { connection: undefined }],
    ['connection', { connection: null }],
    ['connection', { connection: '' }],
    ['connection', { connection: 6379 }],
    ['connection', { connection: {} }],
    ['connection', { connection: { host: undefined, port: 1, password: 's3cret' } }],
    ['connection', { connection: { url: connection } }],
    ['connection', { connection: 'redis://' }],
    ['connection', { connection: 'http://:s3cret@127.0.0.1:1' }],
    ['connection', { connection: 'redis://:s3cret@127.0.0.1:port' }],
    ['connection.keyPrefix', { connection: { host: '127.0.0.1', port: 1, keyPrefix: 'a' } }],
    ['connection.keyPrefix', { connection: `${connection}?keyPrefix=a` }],
    ['options', connection],
    ['url', { url: connection }],
    ['password', { connection, password: 's3cret' }],
    ['prefix', { connection, prefix: ' ' }],
    ['prefix', { connection, prefix: 'a{}' }],
    ['role', { connection, role: 'worker' }],
    ['maxBacklog', { connection, maxBacklog: 0 }],
    ['maxBacklog', { connection, maxBacklog: NaN }],
    ['codec', { connection, codec: JSON }],
    ['worker.concurrency', { connection, worker: { concurrency: 2 } }],
    ['worker.skipLockRenewal', { connection, worker: { skipLockRenewal: true } }],
    ['worker.connection', { connection, worker: { connection } }],
    ['worker.limiter.duration', { connection, worker: { limiter: { max: 1 } } }],
    ['worker.lockDuration', { connection, worker: { lockDuration: '5s' } }],
    ['worker.lockRenewTime', { connection, worker: { lockDuration: 10, lockRenewTime: 10 } }],
  ])('refuses a bad %s by name, and shows no password: %j', (option, options) => {
    const error = refusalOf(options);
    expect(error).toMatchObject({ code: 'BUFFER_INVALID_OPTIONS', option });
    expect(inspect(error, { depth: null })).not.toContain('s3cret');
  });

  it('shows no password when the transport is printed', () => {
    const client = new Redis(connection, { lazyConnect: true });
    for (const given of [connection, client]) {
      const transport = bullmqTransport({ connection: given });
      expect(inspect(transport, { depth: null, showHidden: true })).not.toContain('s3cret');
    }
  });
});
