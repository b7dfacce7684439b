import { spawn } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import * as os from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { MongoClient } from 'mongodb';
import { freePort } from './free-port.js';

export const INSTALL_MONGODB =
  'micromamba create -p DIR -c conda-forge mongodb, and put DIR/bin on PATH';

/** Every client in a test needs these: the driver would load `os` with an `import()`, which Jest lacks. */
export const CLIENT_OPTIONS = { runtimeAdapters: { os } };

/** The path of `mongod`, or undefined. */
export function findMongo() {
  return (process.env.PATH ?? '')
    .split(delimiter)
    .map((folder) => join(folder, 'mongod'))
    .find((path) => existsSync(path));
}

/**
 * Starts an empty MongoDB on free loopback ports, with fail points switched on: a single server, or
 * a replica set of `members`. Resolves with `{ url, ports, stop }` once it takes writes.
 */
export async function startMongo({ members = 0 } = {}) {
  const program = findMongo();
  if (!program) throw new Error(`MongoDB was not found. Install it with: ${INSTALL_MONGODB}`);

  const servers = [];
  const stop = () => Promise.all(servers.map((server) => server.stop()));
  try {
    const args = members > 0 ? ['--replSet', 'rs'] : [];
    while (servers.length < Math.max(members, 1)) {
      servers.push(launch(program, await freePort(), args));
    }
    await Promise.all(servers.map(({ ready }) => ready));
    const ports = servers.map(({ port }) => port);
    const hosts = ports.map((port) => `127.0.0.1:${port}`);
    if (members > 0) await formSet(hosts);
    return { url: `mongodb://${hosts}/test${members > 0 ? '?replicaSet=rs' : ''}`, ports, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

function launch(program, port, args) {
  const data = mkdtempSync(join(os.tmpdir(), 'buffer-mongodb-'));
  const server = spawn(
    program,
    [
      ...['--dbpath', data, '--port', String(port), '--bind_ip', '127.0.0.1', '--nounixsocket'],
      ...['--wiredTigerCacheSizeGB', '0.5', '--setParameter', 'enableTestCommands=1', ...args],
    ],
    { stdio: ['ignore', 'pipe', 'ignore'] },
  );
  const kill = () => server.kill('SIGKILL');
  process.once('exit', kill);
  const closed = new Promise((resolve) => server.once('close', resolve));
  const ready = new Promise((resolve, reject) => {
    let log = '';
    const read = (chunk) => {
      log += chunk;
      if (!log.includes('Waiting for connections')) return;
      server.stdout.off('data', read);
      resolve();
    };
    server.stdout.on('data', read);
    server.once('error', reject);
    void closed.then(() => reject(new Error(`MongoDB did not start:\n${log}`)));
  });
  const stop = async () => {
    kill();
    await closed;
    process.off('exit', kill);
    rmSync(data, { recursive: true, force: true });
  };
  return { port, ready, stop };
}

async function formSet(hosts) {
  const client = new MongoClient(`mongodb://${hosts[0]}/?directConnection=true`, CLIENT_OPTIONS);
  try {
    const admin = client.db('admin');
    const members = hosts.map((host, _id) => ({ _id, host }));
    // The first election of several members waits for this timeout, which is ten seconds by default.
    const settings = { heartbeatIntervalMillis: 200, electionTimeoutMillis: 2000 };
    await admin.command({ replSetInitiate: { _id: 'rs', members, settings } });
    while (!(await admin.command({ hello: 1 })).primary) await setTimeout(50);
  } finally {
    await client.close();
  }
}
