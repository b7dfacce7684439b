import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { Child } from './child.js';

/** Starts an empty ClickHouse engine on a free loopback port. Resolves with `{ url, stop }`. */
export async function startClickhouse() {
  const data = mkdtempSync(join(tmpdir(), 'buffer-clickhouse-'));
  const child = new Child(resolve('test/support/clickhouse-front.child.js'), [data], {
    // Each running query holds a thread.
    env: { ...process.env, UV_THREADPOOL_SIZE: '16' },
  });
  const stop = async () => {
    await child.kill();
    rmSync(data, { recursive: true, force: true });
  };
  try {
    const { port } = await child.waitFor('listening');
    return { url: `http://127.0.0.1:${port}`, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
