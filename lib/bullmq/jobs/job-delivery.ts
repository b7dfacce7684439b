import { randomUUID } from 'node:crypto';
import type { DeadLetter } from '../../core/model/dead-letter.js';
import type { Part, PartListener, TransportHost } from '../../core/model/ports/transport.js';
import { laneOf } from '../letters/parked-list.js';
import type { ParkedRetries } from '../letters/parked-retries.js';
import { storeFailures } from '../letters/stored-failures.js';
import type { OpenBatch } from './batch-reader.js';
import type { JobProgress } from './job-progress.js';

/** One job's batch on its way through the processor, part by part. */
export class JobDelivery implements PartListener {
  /** That of the part in hand. */
  private lane = '';
  /** Isolation may find many bad items. They are parked together, as one batch of the backlog. */
  private readonly hopeless: { part: Part; letters: readonly DeadLetter<unknown>[] }[] = [];
  /** The part whose entries have yet to outdate parked ones. */
  private unannounced: Part | undefined;
  /** Whether a parked batch of this lane failed its try before the last call. */
  private isBehindParked = false;
  private hasOvertaken = false;

  constructor(
    private readonly host: Pick<TransportHost, 'process' | 'deadLetter'>,
    private readonly batch: OpenBatch,
    private readonly progress: JobProgress,
    private readonly retries: ParkedRetries | undefined,
    private readonly signal: AbortSignal,
  ) {}

  async deliver(): Promise<void> {
    await this.forEachPart(async (part) => {
      const shipment = this.batch.shipmentOf(part);
      const lane = laneOf(shipment.partition, shipment.group);
      if (lane !== this.lane) await this.leaveLane(false);
      this.lane = lane;
      const refused = this.batch.refusedLetters(part);
      if (refused) return this.failed(part, refused);
      this.unannounced = part;
      return this.host.process(shipment, part, this, this.signal);
    });
    await this.leaveLane(true);
  }

  /** Makes letters of all that is left, with no call, and never to be redriven unasked. */
  giveUp(error: Error, attempts: number): Promise<void> {
    return this.forEachPart(async (part) => {
      await this.batch.supersede(part);
      const letters = this.batch.lettersOf(part, { attempts, reason: 'exhausted' }, () => error);
      if (!(await this.host.deadLetter(letters))) await this.park(part, letters, false);
    });
  }

  async beforeCall(): Promise<void> {
    const { batch, retries, lane, signal } = this;
    await this.progress.save();
    await this.reportOvertaking();
    if (retries) {
      this.isBehindParked = await retries.catchUp(batch.shipment.partition, { lane }, signal);
    }
    if (this.unannounced) await batch.supersede(this.unannounced);
    this.unannounced = undefined;
  }

  divided(part: Part, rest: readonly Part[]): void {
    this.progress.replace(part, rest);
  }

  processed(part: Part): void {
    this.progress.replace(part, []);
    this.hasOvertaken ||= this.isBehindParked;
  }

  async failed(part: Part, letters: readonly DeadLetter<unknown>[]): Promise<void> {
    await this.reportOvertaking();
    const isExhausted = letters[0]?.reason === 'exhausted';
    const mayRetry = isExhausted && this.retries !== undefined;
    if (await this.host.deadLetter(letters, mayRetry)) return this.progress.replace(part, []);
    if (!isExhausted) return void this.hopeless.push({ part, letters });
    this.retries?.lookAgain(this.batch.shipment.partition);
    await this.park(part, letters, mayRetry);
  }

  private async forEachPart(work: (part: Part) => Promise<void>): Promise<void> {
    for (const saved of await this.progress.remaining(this.batch.whole)) {
      const standing = await this.withoutStale(saved);
      const parts = this.batch.groups?.split(standing) ?? [standing];
      if (parts.length > 1) this.divided(standing, parts);
      for (const part of parts) {
        this.signal.throwIfAborted();
        if (part.indexes.length > 0) await work(part);
      }
    }
  }

  /** Only a job from before `groupBy` was set goes through more than one lane. */
  private async leaveLane(isLast: boolean): Promise<void> {
    await this.reportOvertaking();
    await this.parkHopeless(isLast);
  }

  /** A Map's redrive is checked now, and not when it was asked for: newer values may have queued. */
  private async withoutStale(part: Part): Promise<Part> {
    const { batch, progress } = this;
    const { standing, stale } = await batch.sift(part);
    if (stale.length === 0) return part;
    // Fewer entries are another batch, and so take another id.
    const shrunk = { id: randomUUID(), indexes: standing };
    const outdated = { id: randomUUID(), indexes: stale };
    const rest = standing.length > 0 ? [shrunk] : [];
    progress.replace(part, batch.merges ? [outdated, ...rest] : rest);
    if (batch.merges) await progress.park(batch.staleParking(stale), [], outdated);
    return shrunk;
  }

  private async reportOvertaking(): Promise<void> {
    if (!this.hasOvertaken) return;
    this.hasOvertaken = false;
    await this.retries?.overtake(this.lane);
  }

  private park(
    part: Part,
    letters: readonly DeadLetter<unknown>[],
    mayRetry: boolean,
  ): Promise<void> {
    const { batch } = this;
    const parking = batch.parking(part, storeFailures(letters), mayRetry);
    const isAll = part.id === batch.whole.id;
    return this.progress.park(parking, batch.marksOf(part), isAll ? undefined : part);
  }

  private async parkHopeless(isLast: boolean): Promise<void> {
    const { batch, progress } = this;
    const hopeless = this.hopeless.splice(0);
    const [first, second] = hopeless;
    if (first === undefined) return;
    const failed = hopeless
      .flatMap(({ part, letters }) =>
        letters.map((letter, i) => [part.indexes[i]!, letter] as const),
      )
      .sort(([a], [b]) => a - b);
    const part = { id: second ? randomUUID() : first.part.id, indexes: failed.map(([i]) => i) };
    const failures = storeFailures(failed.map(([, letter]) => letter));
    const parking = batch.parking(part, failures, false);
    if (isLast) return progress.park(parking, batch.marks);
    for (const other of hopeless.slice(1)) progress.replace(other.part, []);
    await progress.park(parking, batch.marksOf(part), first.part);
  }
}
