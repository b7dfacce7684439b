import { Body, Controller, HttpCode, HttpStatus, Post, UseFilters } from '@nestjs/common';
import { RetryLaterFilter } from 'nestjs-partitioned-buffer';
import type { PageView } from './page-view.js';
import { ParseViewsPipe } from './parse-views.pipe.js';
import { ViewTracker } from './view-tracker.js';

@Controller('events')
export class EventsController {
  constructor(private readonly tracker: ViewTracker) {}

  @Post()
  @HttpCode(HttpStatus.ACCEPTED)
  @UseFilters(new RetryLaterFilter({ showMessage: true }))
  async record(@Body(ParseViewsPipe) views: PageView[]): Promise<{ accepted: number }> {
    await this.tracker.track(views);
    return { accepted: views.length };
  }
}
