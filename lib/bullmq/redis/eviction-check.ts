import type { Log } from '../../core/model/ports/adapter-host.js';
import type { RedisLink } from './redis-link.js';

/** Warns if Redis may evict jobs. BullMQ's own check would print to the console for each queue. */
export async function warnOfEviction(link: RedisLink, log: Log): Promise<void> {
  // A managed Redis may not allow INFO, which is no reason to complain.
  const info = await link.outwait(link.client.info('memory')).catch(() => '');
  const policy = /^maxmemory_policy:([\w-]+)/m.exec(info)?.[1];
  if (policy === undefined || policy === 'noeviction') return;
  log.warn(
    'eviction',
    () => `Redis has maxmemory-policy ${policy}, so it may drop batches. Set it to noeviction.`,
  );
}
