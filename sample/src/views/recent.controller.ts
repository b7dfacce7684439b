import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { Controller, Get, Headers, Res } from '@nestjs/common';
import type { Response } from 'express';
import { InjectBuffer, type RingBuffer } from 'nestjs-partitioned-buffer';
import { Recent } from './buffers.js';
import type { PageView } from './page-view.js';

@Controller('events/recent')
export class RecentController {
  // Positions count from 0 in each process, so an event's id also says which one gave it out.
  private readonly run = randomUUID().slice(0, 8);

  constructor(@InjectBuffer(Recent) private readonly recent: RingBuffer<PageView>) {}

  // Not @Sse(), which queues without limit for a slow client. Here the Ring overtakes that client.
  @Get()
  async stream(@Res() response: Response, @Headers('last-event-id') lastId = ''): Promise<void> {
    const closed = new AbortController();
    const { signal } = closed;
    const reader = this.recent.reader(this.positionAfter(lastId), { signal });
    response.on('close', () => closed.abort());
    response.type('text/event-stream').set('Cache-Control', 'no-store').flushHeaders();

    for await (const { event, position, missed } of reader) {
      const gap = missed > 0 ? `event: missed\ndata: ${missed}\n\n` : '';
      const message = `${gap}id: ${this.run}-${position}\ndata: ${JSON.stringify(event)}\n\n`;
      if (!response.write(message)) await once(response, 'drain', { signal }).catch(() => []);
    }
    response.end();
  }

  /** Undefined, which is the oldest event, for an id that this process did not give out. */
  private positionAfter(id: string): number | undefined {
    const [, run, position] = /^(\w+)-(\d+)$/.exec(id) ?? [];
    const isOurs = run === this.run && Number(position) <= this.recent.stats().writePosition;
    return isOurs ? Number(position) : undefined;
  }
}
