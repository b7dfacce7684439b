import { request } from 'node:http';
import { join } from 'node:path';
import { onNest } from '../nest/projects.js';
import { IS_LONG } from '../support/long.js';

export const BUFFERED = ['a', 'b', 'c'];

/** Far beyond a test's own time limit, so a shutdown that waits for the deadline fails the test. */
export const NO_DEADLINE = { shutdownTimeoutMs: 600_000 };

/** The short form still has each version of Nest, and each adapter. */
export const PLATFORMS = [
  [12, 'express'],
  [11, 'fastify'],
  [11, 'express'],
  [12, 'fastify'],
].slice(0, IS_LONG ? 4 : 2);

/** Call it in a `describe`. It returns a function that starts a fixture app and awaits its port. */
export function appsOnNest(major) {
  const run = onNest(major, join(__dirname, 'fixtures'));
  return async (options = {}, script = 'app.js') => {
    const child = run(script, options);
    const { port } = await child.waitFor('ready');
    const url = (path) => `http://127.0.0.1:${port}/${path}`;
    const rowsOf = (table) => child.all(table).flatMap(({ rows }) => rows);
    return {
      child,
      url,
      post: (path) => fetch(url(path), { method: 'POST' }).then(({ status }) => status),
      /** Sends a request, and hangs up once the app is at work on it. */
      async abandon(path) {
        const count = child.all('held').length + 1;
        const call = request(url(path), { method: 'POST', agent: false }).on('error', () => {});
        call.end();
        await child.waitFor('held', count);
        call.destroy();
        // The app has seen the hang-up by the time it answers a later request.
        await fetch(url('missing'));
      },
      /** Nest ends a clean shutdown by raising the signal again. */
      async terminate() {
        expect(await child.kill('SIGTERM')).toEqual({ code: null, signal: 'SIGTERM' });
      },
      stored: () => rowsOf('stored').sort(),
      buried: () => rowsOf('buried').sort(),
    };
  };
}
