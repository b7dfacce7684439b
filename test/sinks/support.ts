import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { QueueBuffer } from '../../lib/core/index.js';

export const range = (count, from = 0) => Array.from({ length: count }, (_, i) => from + i);

/** The context of a new batch. For another call with that batch, pass its `id`. */
export const call = (fields = {}) => ({ id: randomUUID(), attempt: 1, ...fields });

export const failureOf = (promise) =>
  promise.then(
    () => Promise.reject(new Error('It did not fail.')),
    (error) => error,
  );

const FAST = { initialDelayMs: 5, maxDelayMs: 100 };

/** The two sets of rules under which a sink keeps its promises. */
export const RULES = [
  ['retry.isolate', { retry: { ...FAST, isolate: true, attempts: Infinity } }],
  // Without keys, no later item may pass a suspect to show that the sink works, and tests take long.
  ['auto', { auto: true, partitionKey: (item) => String(item.n) }],
];

/** A Queue that takes these items as one batch. `done` resolves with its letters. */
export function deliver(items, rules, processor) {
  const calls = [];
  const errors = [];
  const buffer = new QueueBuffer({
    partitions: 1,
    processingBatchSize: items.length,
    logger: { warn() {}, error() {} },
    ...rules,
    processor: async (batch, context) => {
      calls.push(batch.length);
      try {
        await processor(batch, context);
      } catch (error) {
        errors.push(error);
        throw error;
      }
    },
  });
  buffer.pushAll(items);
  const done = (async () => {
    await buffer.flush().catch(() => undefined);
    const letters = await buffer.deadLetters();
    await buffer.stop().catch(() => undefined);
    return letters;
  })();
  return { calls, errors, done };
}

/** A TCP link to a server of the test's own, which can lose a reply. */
export async function startLink(port) {
  const sockets = new Set();
  const link = {
    port: 0,
    lost: 0,
    toLose: 0,
    pattern: undefined,
    /** The next requests that match reach the server, and their connections close in place of the reply. */
    loseReplies(pattern, count = 1) {
      Object.assign(link, { pattern, toLose: count, lost: 0 });
    },
    async close() {
      for (const socket of sockets) socket.destroy();
      await once(server.close(), 'close');
    },
  };
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true });
    let isDoomed = false;
    for (const socket of [client, upstream]) {
      sockets.add(socket);
      socket.on('error', () => undefined);
      socket.on('close', () => {
        sockets.delete(socket);
        client.destroy();
        upstream.destroy();
      });
    }
    client.on('data', (chunk) => {
      if (!isDoomed && link.toLose > 0 && link.pattern.test(chunk.toString('latin1'))) {
        isDoomed = true;
        link.toLose--;
      }
      upstream.write(chunk);
    });
    upstream.on('data', (chunk) => {
      if (!isDoomed) return void client.write(chunk);
      link.lost++;
      client.destroy();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  link.port = server.address().port;
  return link;
}

/** Collects the process's warnings in each test of the enclosing suite. */
export function useWarnings() {
  const warnings = [];
  let spy;
  beforeEach(() => {
    warnings.length = 0;
    spy = jest.spyOn(process, 'emitWarning').mockImplementation((text) => warnings.push(text));
  });
  afterEach(() => spy.mockRestore());
  return warnings;
}
