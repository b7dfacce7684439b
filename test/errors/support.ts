import { once } from 'node:events';
import { Module } from 'node:module';
import { createServer } from 'node:net';
import { QueueBuffer } from '../../lib/core/index.js';
import { evidenceOf } from '../../lib/core/model/errors/evidence.js';

/** Loads a package with Node's own loader: Jest's takes neither ESM nor `import()`. */
export const load = (name) => Module._load(require.resolve(name), null, false);

/** What the call throws. The test fails if it does not. */
export async function thrownBy(call) {
  try {
    await call();
  } catch (error) {
    return error;
  }
  throw new Error('The call succeeded.');
}

export const evidenceFrom = async (call) => evidenceOf(await thrownBy(call));

/** A server on a loopback port for the enclosing suite. Its sockets end with it. */
export function useServer(server) {
  const sockets = new Set();
  const site = { port: undefined };
  server.on('connection', (socket) => sockets.add(socket.on('error', () => undefined)));
  beforeAll(async () => {
    await once(server.listen(0, '127.0.0.1'), 'listening');
    site.port = server.address().port;
  });
  afterAll(() => {
    for (const socket of sockets) socket.destroy();
    return once(server.close(), 'close');
  });
  return site;
}

/** A server that takes connections and says nothing. */
export const useSilentServer = () => useServer(createServer());

/** Writes the items as one batch with `retry.isolate`, and returns those that became letters. */
export async function isolate(items, processor) {
  const buffer = new QueueBuffer({
    partitions: 1,
    flushOn: { size: items.length },
    retry: { isolate: true, initialDelayMs: 1, maxDelayMs: 1 },
    logger: { warn() {}, error() {} },
    processor,
  });
  buffer.pushAll(items);
  await buffer.flush();
  const letters = await buffer.deadLetters();
  await buffer.stop();
  return letters.map(({ item }) => item);
}
