import { spawn } from 'node:child_process';

// From the project's root, where npm runs scripts.
const SAMPLE = 'sample/dist/main.js';
const SETTINGS = [
  'DATABASE_URL',
  'PGLITE_DIR',
  'JOURNAL_DIR',
  'REDIS_URL',
  'CAPACITY',
  'DEMO_MODE',
];

/**
 * Starts the built sample on a free port, with these settings and none from this shell, which may
 * name a real database. Resolves with `{ url, log, kill }` once it listens.
 */
export function startService(settings = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !SETTINGS.includes(name));
  const env = { ...Object.fromEntries(inherited), NO_COLOR: '1', PORT: '0', ...settings };
  const child = spawn(process.execPath, [SAMPLE], { env, stdio: ['ignore', 'pipe', 'pipe'] });

  const exited = new Promise((resolve) => child.once('close', resolve));
  /** Sends the signal, and resolves when the process has ended. */
  const kill = async (signal = 'SIGKILL') => {
    child.kill(signal);
    await exited;
  };
  const killAtExit = () => child.kill('SIGKILL');
  process.once('exit', killAtExit);
  void exited.then(() => process.off('exit', killAtExit));

  return new Promise((resolve, reject) => {
    let log = '';
    const read = (chunk) => {
      log += chunk;
      const url = /Listening on (\S+)\n/.exec(log)?.[1];
      if (url) resolve({ url, kill, log: () => log });
    };
    child.stdout.on('data', read);
    child.stderr.on('data', read);
    void exited.then((code) => reject(new Error(`The sample ended with code ${code}:\n${log}`)));
  });
}
