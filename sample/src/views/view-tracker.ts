import { Injectable, PayloadTooLargeException } from '@nestjs/common';
import {
  type AsyncWriteOptions,
  BufferFullError,
  type BufferStats,
  type CounterBuffer,
  InjectBuffer,
  type MapBuffer,
  type QueueBuffer,
  type RingBuffer,
} from 'nestjs-partitioned-buffer';
import { config } from '../config.js';
import { Events, LatestPages, PageTotals, Recent } from './buffers.js';
import type { PageView } from './page-view.js';

const ACKNOWLEDGE: AsyncWriteOptions = { until: config.journalDir ? 'durable' : 'accepted' };

/** The writing side: views go into the buffers. */
@Injectable()
export class ViewTracker {
  constructor(
    @InjectBuffer(Events) private readonly events: QueueBuffer<PageView>,
    @InjectBuffer(LatestPages) private readonly latest: MapBuffer<string, PageView>,
    @InjectBuffer(PageTotals) private readonly totals: CounterBuffer<string>,
    @InjectBuffer(Recent) private readonly recent: RingBuffer<PageView>,
  ) {}

  /** Takes all the views or none. With a journal, it resolves once they are on disk. */
  async track(views: PageView[]): Promise<void> {
    // Nothing is awaited between this check and the writes, so no other request takes the room.
    for (const buffer of [this.events, this.latest, this.totals]) {
      assertRoom(buffer.stats(), views.length);
    }
    await Promise.all(
      views.flatMap((view) => [
        this.events.pushAsync(view, ACKNOWLEDGE),
        this.latest.putNewerAsync(view.user, view, view.at.getTime(), ACKNOWLEDGE),
        this.totals.incrementAsync(view.page, 1, ACKNOWLEDGE),
      ]),
    );
    for (const view of views) this.recent.write(view);
  }
}

function assertRoom({ name, capacity, size, inFlight, parked }: BufferStats, count: number): void {
  if (count > capacity) {
    throw new PayloadTooLargeException(`Send at most ${capacity} events in one request.`);
  }
  if (size + inFlight + parked + count > capacity) {
    throw new BufferFullError(name, 'capacity', `it has no room for ${count} more`);
  }
}
