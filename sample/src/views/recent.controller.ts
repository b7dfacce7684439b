import { Controller, Get, Res } from '@nestjs/common';
import type { Response } from 'express';
import { InjectBuffer, type RingBuffer, streamRing } from 'nestjs-partitioned-buffer';
import { Recent } from './buffers.js';
import type { PageView } from './page-view.js';

@Controller('events/recent')
export class RecentController {
  constructor(@InjectBuffer(Recent) private readonly recent: RingBuffer<PageView>) {}

  @Get()
  stream(@Res() response: Response): Promise<void> {
    return streamRing(this.recent, response);
  }
}
