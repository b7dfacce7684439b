import type { Batch } from '../model/batch.js';
import type { Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';

const FIRST_SIZE = 100;
const MAX_BATCH_BYTES = 8_000_000;
/** A lane counts as full no sooner than this, so that a small burst stays in one lane, in order. */
const LEAST_FULL_SIZE = 1000;
/** However many lanes wait for their moment, none waits for more gaps than this. */
const MAX_GAPS = 4;
/** How many calls count as lately, give or take half. */
const LATELY = 200;
/** A larger size is kept unless it is slower, and a smaller one only if it is clearly faster. */
const KEEPS = { larger: 0.97, smaller: 1.15 };
/** The full batches between two trials after one has lost, and between tests of a refused size. */
const REST = { least: 4, most: 64, refused: 100, perLostCall: 50 };
/** A trial is dear if it wastes the time of this many calls. */
const DEAR_CALLS = 6;
/** A trial that nothing is heard of for this long has gone with its lease. */
const TRIAL_MS = 900_000;
const BEHIND_MS = 10_000;

/**
 * Finds `auto`'s batch size and pace. All lanes use a size that is known to land, and one batch at
 * a time tries another, which is kept if it moves more items a second. So a sink's limit costs one
 * lane a few calls, and the others none.
 */
export class Tuner {
  /** The least time between calls with batches that are not full. A sink of ours may raise it. */
  gapMs = 10;
  /** How long the last call that landed took. */
  callMs = 0;
  private size = FIRST_SIZE;
  /** The least size that the sink has refused for being too large. */
  private refused = Infinity;
  /** How long a full batch takes, and by what factor that grew with the last change of size. */
  private fullMs: number | undefined = undefined;
  private growth = 1.5;
  private hasLostDearly = false;
  private offered: number | undefined = undefined;
  private trial: { readonly batch: Batch<unknown>; readonly at: number } | undefined = undefined;
  private restLeft = 0;
  private rest = REST.least;
  private retests = 0;
  /** Whether the next trial is of a smaller size, and whether one has just won. */
  private smaller: 'no' | 'next' | 'again' = 'no';
  private lately = { earlier: 0, latest: 0, count: 0 };
  private nextCallAt = -Infinity;
  private behind: { readonly since: number; readonly held: number } | undefined = undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
  ) {}

  get batchSize(): number {
    return Math.min(this.size, this.settings.batchSize);
  }

  /** How many waiting items are worth a call at once. It leaves room for a trial. */
  get fullSize(): number {
    const { batchSize, hasTransport } = this.settings;
    const grown = hasTransport ? batchSize : Math.max(2 * this.size, LEAST_FULL_SIZE);
    return Math.min(batchSize, grown, Math.max(this.size, this.refused - 1));
  }

  /** The largest batch that has landed lately, or 0. */
  get largest(): number {
    return Math.max(this.lately.earlier, this.lately.latest);
  }

  /** A sink of ours wants few calls, and so large ones. */
  prefer(gapMs: number): void {
    if (gapMs === this.gapMs) return;
    this.gapMs = gapMs;
    this.size = Math.max(this.size, Math.min(this.settings.batchSize, this.refused - 1));
    this.nextCallAt = this.runtime.clock.now() + gapMs;
    this.fullMs = this.trial = undefined;
  }

  /** How long a lane waits from its first item. Lanes take turns, so that each gap has one call. */
  takeDelayMs(): number {
    const now = this.runtime.clock.now();
    const at = Math.min(Math.max(now, this.nextCallAt), now + MAX_GAPS * this.gapMs);
    this.nextCallAt = at + this.gapMs;
    return at - now;
  }

  /** The most items of this weight that any batch may hold. */
  ceilingFor(itemBytes: number): number {
    return Math.min(this.settings.batchSize, Math.max(1, Math.floor(MAX_BATCH_BYTES / itemBytes)));
  }

  /** How many of the available items the next batch should hold. Show that batch to `noteCut`. */
  offer(available: number, ceiling: number): number {
    const size = Math.min(this.size, ceiling);
    this.offered = this.mayTry() ? this.otherSize(size, Math.min(available, ceiling)) : undefined;
    return this.offered ?? size;
  }

  noteCut(batch: Batch<unknown>): void {
    const now = this.runtime.clock.now();
    this.nextCallAt = Math.max(this.nextCallAt, now + this.gapMs);
    if (batch.list.size === this.offered) this.trial = { batch, at: now };
    if (this.offered === this.refused) this.retests++;
    this.offered = undefined;
  }

  landed(batch: Batch<unknown>, tookMs: number): void {
    const { size } = batch.list;
    const { lately } = this;
    this.callMs = tookMs;
    lately.latest = Math.max(lately.latest, size);
    if (++lately.count === LATELY / 2)
      this.lately = { earlier: lately.latest, latest: 0, count: 0 };
    if (size >= this.refused) [this.refused, this.retests] = [Infinity, 0];
    // A call that takes no time says only that more would be fine.
    const ms = Math.max(tookMs, 0.01);
    // What is left of a trial without its bad rows tells as much.
    if (batch === this.trial?.batch || size > 1.5 * this.size) return this.judge(size, ms);
    if (size < 0.9 * this.batchSize || size > this.batchSize) return;
    this.size = this.batchSize;
    this.fullMs = this.fullMs === undefined ? ms : 0.7 * this.fullMs + 0.3 * ms;
    this.restLeft--;
  }

  /** A batch of this size failed for no reason but its size. */
  refuse(size: number): void {
    this.refused = Math.min(this.refused, size);
    if (this.largest !== this.size) this.fullMs = undefined;
    this.size = Math.max(1, Math.min(this.largest, this.refused - 1));
    this.restAfterLoss();
  }

  /** Warns once if the backlog does not shrink though every lane is busy and the size has settled. */
  watchBacklog(held: number, areAllBusy: boolean): void {
    const { partitions, batchSize, hasGroups } = this.settings;
    const hasSettled = this.size >= batchSize || this.rest > REST.least;
    const isBehind = areAllBusy && hasSettled && held > 4 * partitions * this.batchSize;
    if (!isBehind) return void (this.behind = undefined);
    const now = this.runtime.clock.now();
    const behind = (this.behind ??= { since: now, held });
    if (now - behind.since < BEHIND_MS) return;
    this.behind = undefined;
    if (held < behind.held) return;
    const fact = `its backlog grows though all ${partitions} partitions are busy with batches of ${this.batchSize}`;
    const fix = `If the sink can take more calls at once, raise ${hasGroups ? 'concurrency' : 'partitions'}.`;
    this.runtime.log.warnOnce('behind', () => `${fact}. ${fix}`);
  }

  private mayTry(): boolean {
    const { trial } = this;
    if (trial !== undefined) {
      const isOver = trial.batch.isDivided || trial.batch.unsettled === 0;
      if (!isOver && this.runtime.clock.now() - trial.at < TRIAL_MS) return false;
      this.trial = undefined;
      this.restAfterLoss();
    }
    return this.fullMs !== undefined && this.restLeft <= 0;
  }

  private otherSize(size: number, most: number): number | undefined {
    if (most < size) return undefined;
    const isAtTop = size >= this.settings.batchSize;
    if (this.smaller !== 'no' || isAtTop) return size > 1 ? Math.ceil(size / 2) : undefined;
    // Where a call's time hardly follows its size, doubling would waste several calls.
    const grown = size * (this.growth < 1.3 && !this.hasLostDearly ? 4 : 2);
    const bisected = this.isNearRefused ? this.refused : Math.ceil(Math.sqrt(size * this.refused));
    const larger = Math.min(most, grown, bisected);
    const mayTimeOut = this.fullMs! * this.growth > this.settings.timeoutMs / 2;
    const isWorthIt =
      larger > 1.05 * size || larger === this.refused || larger === this.settings.batchSize;
    return isWorthIt && !mayTimeOut ? larger : undefined;
  }

  private get isNearRefused(): boolean {
    return this.refused <= Math.max(this.size + 1, 1.15 * this.size);
  }

  private judge(size: number, ms: number): void {
    const { fullMs = ms } = this;
    const isLarger = size > this.size;
    const wins = size / ms >= (this.size / fullMs) * (isLarger ? KEEPS.larger : KEEPS.smaller);
    this.trial = undefined;
    // One quick call may be chance, and a size that is too small costs more than one too large.
    if (wins && !isLarger && this.smaller !== 'again') return void (this.smaller = 'again');
    if (!wins) return this.lose(size, ms / fullMs);
    this.growth = isLarger ? Math.max(1, ms / fullMs) : 2;
    this.size = size;
    this.fullMs = ms;
    this.smaller = isLarger ? 'no' : 'next';
    this.rest = REST.least;
    this.restLeft = this.isNearRefused
      ? REST.refused
      : size >= this.settings.batchSize
        ? REST.most / 4
        : 0;
  }

  /** The more a trial has cost, the longer until the next, unless a nearer size is still to be tried. */
  private lose(size: number, timesAsLong: number): void {
    const lostCalls = Math.min(20, timesAsLong - size / this.size);
    const isDear = size > this.size && lostCalls > DEAR_CALLS;
    const isLeap = size > 2 * this.size;
    this.restAfterLoss(size > this.size && !(isDear && isLeap));
    // One slow call may be chance.
    if (isDear && this.hasLostDearly && !isLeap) this.restLeft = REST.perLostCall * lostCalls;
    this.hasLostDearly ||= isDear;
  }

  private restAfterLoss(triesSmaller = false): void {
    this.smaller = triesSmaller ? 'next' : 'no';
    this.restLeft = this.isNearRefused ? REST.refused * 2 ** Math.min(this.retests, 4) : this.rest;
    this.rest = Math.min(REST.most, 2 * this.rest);
  }
}
