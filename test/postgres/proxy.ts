import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/**
 * A way to a server that can go silent. `freeze` holds what the open connections send, and with
 * `true` what new ones do. `deliver` passes it on late, even for a client that has gone.
 */
export async function startProxy(url) {
  const { port } = new URL(url);
  const links = new Set();
  let freezesNew = false;
  const server = createServer((near) => {
    const far = connect(Number(port), '127.0.0.1');
    const link = { near, far, held: freezesNew ? [] : undefined };
    links.add(link);
    near.on('data', (chunk) => (link.held ? link.held.push(chunk) : far.write(chunk)));
    near.on('close', () => link.held || far.end());
    far.on('data', (chunk) => near.destroyed || near.write(chunk));
    far.on('close', () => {
      links.delete(link);
      near.end();
    });
    for (const socket of [near, far]) socket.on('error', () => undefined);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: url.replace(`:${port}/`, `:${server.address().port}/`),
    freeze(alsoNew = false) {
      freezesNew = alsoNew;
      for (const link of links) link.held ??= [];
    },
    acceptNew: () => void (freezesNew = false),
    /** Resolves once the server has dealt with it. */
    deliver: () =>
      Promise.all(
        [...links]
          .filter(({ held }) => held)
          .map(({ far, held }) => once(far.end(Buffer.concat(held)), 'close')),
      ),
    close() {
      for (const { near, far } of links) [near, far].forEach((socket) => socket.destroy());
      server.close();
    },
  };
}
