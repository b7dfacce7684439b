import { execFile, spawn } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir, userInfo } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { freePort } from './free-port.js';

export const INSTALL_MARIADB = 'apt-get install mariadb-server-core mariadb-client-core';

/** The path of `mariadbd`, or undefined. */
export function findMariadb() {
  return [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin']
    .map((folder) => join(folder, 'mariadbd'))
    .find((path) => existsSync(path));
}

/** Starts an empty MariaDB on a free loopback port. Resolves with `{ options, stop }`. */
export async function startMariadb(args = []) {
  const data = mkdtempSync(join(tmpdir(), 'buffer-mariadb-'));
  const settings = ['--no-defaults', `--datadir=${data}`, '--innodb-log-file-size=4M'];
  await promisify(execFile)('mariadb-install-db', [
    ...settings,
    '--auth-root-authentication-method=normal',
  ]);
  const port = await freePort();
  const server = spawn(
    findMariadb(),
    [
      ...[...settings, `--user=${userInfo().username}`, `--socket=${join(data, 'socket')}`],
      ...['--bind-address=127.0.0.1', `--port=${port}`, '--innodb-flush-log-at-trx-commit=0'],
      ...args,
    ],
    { stdio: ['ignore', 'ignore', 'pipe'] },
  );
  const kill = () => server.kill('SIGKILL');
  process.once('exit', kill);
  const closed = new Promise((resolve) => server.once('close', resolve));
  const stop = async () => {
    kill();
    await closed;
    process.off('exit', kill);
    rmSync(data, { recursive: true, force: true });
  };
  await new Promise((resolve, reject) => {
    let log = '';
    server.stderr.on(
      'data',
      (chunk) => (log += chunk).includes('ready for connections') && resolve(),
    );
    server.once('error', reject);
    void closed.then(stop).then(() => reject(new Error(`MariaDB did not start:\n${log}`)));
  });
  return { options: { host: '127.0.0.1', port, user: 'root', database: 'test' }, stop };
}
