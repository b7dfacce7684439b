import { Injectable } from '@nestjs/common';
import {
  type BatchContext,
  BufferProcessor,
  type CounterEntry,
  type MapEntry,
} from 'nestjs-partitioned-buffer';
import { Database } from '../database/database.js';
import { Events, LatestPages, PageTotals } from './buffers.js';
import type { PageView } from './page-view.js';

// A batch can come again, with the same id, after a lost reply or a crash. `first_time` has a row
// only for a new id, so a statement that joins it stores each batch once.
const ONCE = `
  WITH first_time AS (
    INSERT INTO stored_batches (id, buffer) VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING id
  )`;

/** The processing side: each batch becomes one statement. */
@Injectable()
export class ViewWriter {
  constructor(private readonly database: Database) {}

  @BufferProcessor(Events)
  async insertEvents(views: PageView[], { id, buffer }: BatchContext): Promise<void> {
    await this.database.query(
      `${ONCE}
       INSERT INTO events (user_id, page, at)
       SELECT batch.* FROM first_time, unnest($3::text[], $4::text[], $5::timestamptz[]) AS batch`,
      [id, buffer, ...columnsOf(views)],
    );
  }

  // This one needs no batch id: comparing times makes it safe to repeat.
  @BufferProcessor(LatestPages)
  async keepLatestPages(entries: MapEntry<string, PageView>[]): Promise<void> {
    await this.database.query(
      `INSERT INTO latest_pages (user_id, page, at)
       SELECT * FROM unnest($1::text[], $2::text[], $3::timestamptz[])
       ON CONFLICT (user_id) DO UPDATE SET page = excluded.page, at = excluded.at
       WHERE excluded.at > latest_pages.at`,
      columnsOf(entries.map(({ value }) => value)),
    );
  }

  @BufferProcessor(PageTotals)
  async addTotals(totals: CounterEntry<string>[], { id, buffer }: BatchContext): Promise<void> {
    await this.database.query(
      `${ONCE}
       INSERT INTO page_totals (page, views)
       SELECT batch.* FROM first_time, unnest($3::text[], $4::bigint[]) AS batch
       ON CONFLICT (page) DO UPDATE SET views = page_totals.views + excluded.views`,
      [id, buffer, totals.map(({ key }) => key), totals.map(({ count }) => count)],
    );
  }
}

function columnsOf(views: PageView[]): string[][] {
  return [
    views.map(({ user }) => user),
    views.map(({ page }) => page),
    views.map(({ at }) => at.toISOString()),
  ];
}
