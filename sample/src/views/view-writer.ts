import { Injectable } from '@nestjs/common';
import {
  type BatchContext,
  BufferProcessor,
  type CounterEntry,
  type MapEntry,
} from 'nestjs-partitioned-buffer';
import { type PostgresTable, postgresTable } from 'nestjs-partitioned-buffer/postgres';
import { Database } from '../database/database.js';
import { Events, LatestPages, PageTotals } from './buffers.js';
import type { PageView } from './page-view.js';

/** The processing side: each batch becomes one statement, which stores it once if it comes twice. */
@Injectable()
export class ViewWriter {
  private readonly events: PostgresTable<PageView>;
  private readonly latest: PostgresTable<PageView>;
  private readonly totals: PostgresTable<{ page: string; views: number }>;

  constructor(client: Database) {
    const columns = { user: 'user_id' };
    this.events = postgresTable({ client, table: 'events', columns });
    // This one needs no batch id: comparing times makes it safe to repeat.
    this.latest = postgresTable({ client, table: 'latest_pages', columns, once: false });
    this.totals = postgresTable({ client, table: 'page_totals' });
  }

  @BufferProcessor(Events)
  insertEvents(views: PageView[], context: BatchContext): Promise<void> {
    return this.events.insert(views, context);
  }

  @BufferProcessor(LatestPages)
  keepLatestPages(entries: MapEntry<string, PageView>[], context: BatchContext): Promise<void> {
    const views = entries.map(({ value }) => value);
    return this.latest.upsert(views, context, { key: ['user_id'], newer: 'at' });
  }

  @BufferProcessor(PageTotals)
  addTotals(entries: CounterEntry<string>[], context: BatchContext): Promise<void> {
    const totals = entries.map(({ key, count }) => ({ page: key, views: count }));
    return this.totals.add(totals, context, { key: ['page'] });
  }
}
