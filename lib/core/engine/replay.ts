import type { Waits } from '../deliver/waits.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { Log } from '../model/ports/adapter-host.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { Settings } from '../options/settings.js';
import { describeError } from '../runtime/describe-error.js';
import type { Restorer } from './restorer.js';

/** Small enough to decode without holding up the event loop. */
const PAGE_SIZE = 5000;

/**
 * Delivers what the journal had pending, ahead of any new write. It loads up to half the capacity
 * at a time, in pages. Each page is a stage that all lanes finish before the next begins, which
 * keeps every key in order even when `partitions` has changed.
 */
export class Replay<T> {
  private stage = -1;
  private loadedStages = 0;
  private isExhausted = false;

  constructor(
    private readonly journal: Pick<JournalSession, 'opened' | 'read'>,
    private readonly restorer: Restorer<T>,
    private readonly lanes: Pick<LaneSet<T>, 'all' | 'whenQuiet'>,
    private readonly settings: Pick<Settings, 'capacity' | 'capacityBytes'>,
    private readonly waits: Waits,
    private readonly log: Log,
  ) {
    this.enter(-1);
  }

  get isRunning(): boolean {
    return this.stage < Infinity;
  }

  /** Loads the parked letters and the first pages, so that new writes are compared with them. */
  async open(halt: AbortSignal): Promise<void> {
    halt.addEventListener('abort', () => this.waits.halt(halt.reason));
    const parked = await this.journal.opened;
    if (this.waits.isHalted) return;
    this.restorer.restoreParked(parked);
    await this.load();
    if (this.isExhausted && this.loadedStages === 0) this.enter(Infinity);
  }

  /** Resolves when the replay is over, or can go no further because the buffer is stopping. */
  async deliver(): Promise<void> {
    const { lanes, waits, log } = this;
    let failures = 0;
    while (this.isRunning && !waits.isHalted && !lanes.all.some((lane) => lane.isHalted)) {
      if (this.stage + 1 < this.loadedStages) {
        this.enter(this.stage + 1);
        await lanes.whenQuiet();
      } else if (this.isExhausted) {
        this.enter(Infinity);
      } else {
        await this.load().catch((error: unknown) => {
          log.error('read', () => `its journal cannot be read (${describeError(error)}).`);
          return waits.backoff(++failures);
        });
      }
    }
  }

  private enter(stage: number): void {
    this.stage = stage;
    for (const lane of this.lanes.all) lane.allowStage(stage);
  }

  private async load(): Promise<void> {
    let records = Math.ceil(this.settings.capacity / 2);
    let bytes = this.settings.capacityBytes / 2;
    while (records > 0 && bytes > 0 && !this.isExhausted) {
      const page = await this.journal.read(Math.min(records, PAGE_SIZE), bytes);
      if (this.waits.isHalted) return;
      this.isExhausted = page.length === 0;
      if (!this.isExhausted) this.restorer.restorePage(page, this.loadedStages++);
      for (const group of page) {
        records -= group.records.length;
        for (const { payload } of group.records) bytes -= payload.length;
      }
    }
  }
}
