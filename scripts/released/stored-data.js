// The released build writes journals and Redis jobs, and today's package reads them.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { findRedis, INSTALL_REDIS, startRedis } from '../../test/support/redis.js';
import { releasedNodeArgs } from '../../test/support/released.js';
import { faultsOfNode } from './site.js';

export async function checkStoredData(site) {
  if (!findRedis()) return [`redis-server was not found. Install it with: ${INSTALL_REDIS}`];
  const folder = join(site, 'stored');
  cpSync(new URL('stored', import.meta.url), folder, { recursive: true });
  const redis = await startRedis();
  try {
    const faults = faultsOfNode(folder, [...releasedNodeArgs(), 'write.js', folder, redis.url]);
    return faults.length > 0 ? faults : faultsOfNode(folder, ['read.js', folder, redis.url]);
  } finally {
    await redis.stop();
  }
}
