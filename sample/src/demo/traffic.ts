import { randomInt } from 'node:crypto';
import { Injectable, type OnModuleDestroy } from '@nestjs/common';
import { config } from '../config.js';
import type { PageView } from '../views/page-view.js';
import { ViewTracker } from '../views/view-tracker.js';

export enum TrafficMode {
  On = 'on',
  Off = 'off',
}

const TICK_MS = 50;
const VIEWS_PER_TICK = Math.min(250, config.capacity);

/** Makes up about 5,000 views a second, and counts those that were turned away. */
@Injectable()
export class Traffic implements OnModuleDestroy {
  mode = TrafficMode.Off;
  refused = 0;
  private readonly timer = setInterval(() => this.tick(), TICK_MS);

  constructor(private readonly tracker: ViewTracker) {}

  onModuleDestroy(): void {
    clearInterval(this.timer);
  }

  private tick(): void {
    if (this.mode === TrafficMode.Off) return;
    const views = Array.from({ length: VIEWS_PER_TICK }, randomView);
    this.tracker.track(views).catch(() => (this.refused += views.length));
  }
}

function randomView(): PageView {
  return { user: `user-${randomInt(2000)}`, page: `/articles/${randomInt(50)}`, at: new Date() };
}
