import { join } from 'node:path';
import {
  type BufferDefaults,
  defineCounter,
  defineMap,
  defineQueue,
  defineRing,
} from 'nestjs-partitioned-buffer';
import { bullmqTransport } from 'nestjs-partitioned-buffer/bullmq';
import { levelJournal } from 'nestjs-partitioned-buffer/journal';
import { config } from '../config.js';
import type { PageView } from './page-view.js';

/** Every view, in order for each user. */
export const Events = defineQueue<PageView>({
  ...options('events'),
  partitionKey: (view) => view.user,
});

/** Each user's latest view. */
export const LatestPages = defineMap<string, PageView>(options('latest-pages'));

/** Views per page. */
export const PageTotals = defineCounter<string>(options('page-totals'));

/** The last views, for whoever watches. */
export const Recent = defineRing<PageView>({ name: 'recent', capacity: 1024 });

function options(name: string): BufferDefaults & { name: string } {
  const { capacity, journalDir, redisUrl } = config;
  return {
    name,
    capacity,
    auto: true,
    retry: { maxDelayMs: 2000 }, // so that a demo's mended sink is soon noticed
    journal: journalDir ? levelJournal({ directory: join(journalDir, name) }) : undefined,
    transport: redisUrl ? bullmqTransport({ connection: redisUrl }) : undefined,
  };
}
