// A released build writes journals, Redis jobs and a table of batch ids, and today's package reads them.
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { startPostgres } from '../../test/support/postgres.js';
import { findRedis, INSTALL_REDIS, startRedis } from '../../test/support/redis.js';
import { releasedNodeArgs } from '../../test/support/released.js';
import { faultsOfNode } from './site.js';

export async function checkStoredData(site, { commit }) {
  if (!findRedis()) return [`redis-server was not found. Install it with: ${INSTALL_REDIS}`];
  const folder = join(site, 'stored');
  cpSync(new URL('stored', import.meta.url), folder, { recursive: true });

  const writeThenRead = async (start, write, read) => {
    const { url, stop } = await start();
    try {
      const faults = faultsOfNode(folder, [...releasedNodeArgs(commit), ...write, url]);
      return faults.length > 0 ? faults : faultsOfNode(folder, [...read, url]);
    } finally {
      await stop();
    }
  };
  const faults = await writeThenRead(startRedis, ['write.js', folder], ['read.js', folder]);
  if (!existsSync(join(site, 'lib/postgres'))) return faults;
  return faults.concat(await writeThenRead(startPostgres, ['ids.js', 'write'], ['ids.js', 'read']));
}
