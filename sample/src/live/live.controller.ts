import { Controller, Get } from '@nestjs/common';
import { BufferRegistry, type BufferStats, type DeadLetter } from 'nestjs-partitioned-buffer';
import { config } from '../config.js';
import { Events, LatestPages, PageTotals } from '../views/buffers.js';
import type { PageView } from '../views/page-view.js';

const LETTERS_SHOWN = 20;

interface LiveState {
  readonly nowMs: number;
  readonly demoMode: boolean;
  readonly buffers: BufferStats[];
  /** The newest first, or null while Redis, which holds them, is down. */
  readonly deadLetters: DeadLetter<PageView>[] | null;
}

@Controller('live')
export class LiveController {
  constructor(private readonly registry: BufferRegistry) {}

  @Get()
  async state(): Promise<LiveState> {
    const letters = this.registry.get(Events).deadLetters();
    return {
      deadLetters: await letters.then(newest, () => null),
      nowMs: Date.now(),
      demoMode: config.demoMode,
      buffers: [Events, LatestPages, PageTotals].map((buffer) => this.registry.get(buffer).stats()),
    };
  }
}

function newest(letters: DeadLetter<PageView>[]): DeadLetter<PageView>[] {
  return letters
    .slice(-LETTERS_SHOWN)
    .reverse()
    .map(({ error, ...rest }) => ({
      ...rest,
      error: error instanceof Error ? error.message : String(error),
    }));
}
