import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { freePort } from './free-port.js';

const PORT_ATTEMPTS = 5;

/** The command that installs what `findRedis` looks for. */
export const INSTALL_REDIS = 'apt-get install redis-server (or: brew install redis)';

/** The path of `redis-server`, or undefined if it is not installed. */
export function findRedis() {
  return (process.env.PATH ?? '')
    .split(delimiter)
    .map((directory) => join(directory, 'redis-server'))
    .find((path) => existsSync(path));
}

/**
 * Starts a Redis of its own on a free loopback port, with its files in a scratch folder.
 *
 * Options: `password`; `appendOnly`, to sync each write to a file that outlasts `kill`; `cluster`,
 * for a cluster-enabled node with no slots yet; `sentinel`, the lines of a Sentinel's configuration,
 * to run one of those; and `args`, more arguments for the server.
 */
export async function startRedis({
  password,
  appendOnly = false,
  cluster = false,
  sentinel,
  args = [],
} = {}) {
  const directory = await mkdtemp(join(tmpdir(), 'buffer-redis-'));
  const settings = ['--bind', '127.0.0.1', '--dir', directory, ...args];
  const configuration = join(directory, 'sentinel.conf');
  if (sentinel) settings.unshift(configuration, '--sentinel');
  else settings.push('--save', '');
  if (cluster) settings.push('--cluster-announce-ip', '127.0.0.1');
  if (password) settings.push('--requirepass', password);
  if (appendOnly) settings.push('--appendonly', 'yes', '--appendfsync', 'always');

  let port;
  let server;
  // Another process may take a free port before the server binds it.
  for (let attempt = 1; !server; attempt++) {
    port = await freePort();
    const bus = cluster ? ['--cluster-enabled', 'yes', '--cluster-port', await freePort()] : [];
    if (sentinel) await writeFile(configuration, sentinel.join('\n'));
    try {
      server = await launch([...settings, '--port', port, ...bus]);
    } catch (error) {
      if (attempt < PORT_ATTEMPTS) continue;
      await rm(directory, { recursive: true, force: true });
      throw error;
    }
  }

  const kill = async () => {
    if (server.exitCode !== null || server.signalCode !== null) return;
    server.kill('SIGKILL');
    await once(server, 'exit');
  };

  return {
    port,
    url: `redis://${password ? `:${encodeURIComponent(password)}@` : ''}127.0.0.1:${port}`,
    /** Ends the server as a crash would, and keeps its files. */
    kill,
    /** Starts it again on the same port and files, after killing it if it still runs. */
    async restart() {
      await kill();
      server = await launch(server.spawnargs.slice(1));
    },
    /** Freezes it: connections stay open, and nothing is answered until `resume`. */
    pause: () => void server.kill('SIGSTOP'),
    resume: () => void server.kill('SIGCONT'),
    /** Ends it and removes its files. */
    async stop() {
      await kill();
      await rm(directory, { recursive: true, force: true });
    },
  };
}

function launch(args) {
  const server = spawn(findRedis() ?? 'redis-server', args.map(String), {
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  const killAtExit = () => server.kill('SIGKILL');
  process.on('exit', killAtExit);
  return new Promise((resolve, reject) => {
    let output = '';
    server.stdout.on('data', (chunk) => {
      output += chunk;
      if (/Ready to accept connections|\+monitor master/.test(output)) resolve(server);
    });
    server.on('error', reject).on('close', () => {
      process.off('exit', killAtExit);
      reject(new Error(`redis-server ended before it was ready:\n${output}`));
    });
  });
}
