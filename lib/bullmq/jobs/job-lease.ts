// One job as the engine's lease on its partition. It decides nothing, and stores what it is told:
//
//   the job's own batch   divisions and outcomes go into the job, and its letters into the list
//   a parked batch        its record stays in the list, and is replaced by what a try leaves of it
//
// Changes are gathered, and written before the next call or as the job ends.
import { randomUUID } from 'node:crypto';
import type { Job } from 'bullmq';
import type { Batch } from '../../core/model/batch.js';
import type { DeadLetter, DeadLetterReason } from '../../core/model/dead-letter.js';
import { LANE_LINE, type Lines, type Soon } from '../../core/model/ports/lease.js';
import {
  batchOf,
  type Part,
  toPart,
  type TransportHost,
  type TransportLease,
} from '../../core/model/ports/transport.js';
import { groupOf, type Route } from '../../core/model/route.js';
import { nameError } from '../../core/runtime/describe-error.js';
import type { LetterStore } from '../letters/letter-store.js';
import { type ParkedBatch, parkUndecodable, parseParked } from '../letters/parked-batch.js';
import { laneOf, lineOf, now, type Parking } from '../letters/parked-list.js';
import type { Found, RetryIndex, Turn } from '../letters/retry-index.js';
import { pickFailures, storeFailures } from '../letters/stored-failures.js';
import { TransportError } from '../transport.error.js';
import type { BatchReader, OpenBatch } from './batch-reader.js';
import { DONE_PROGRESS, FormatFault, TURN_JOB_NAME } from './job-format.js';
import type { JobProgress } from './job-progress.js';

type Items = Batch<unknown>;

/** A job, for as long as a worker holds it. */
export interface HeldJob {
  readonly partition: number;
  readonly job: Job<unknown>;
  /** Whether it has lost its worker more often than `worker.maxStalledCount` allows. */
  readonly isStalled: boolean;
  readonly signal: AbortSignal;
}

/** The parked batches of all partitions. */
export interface Parked {
  readonly store: LetterStore;
  readonly index: RetryIndex;
}

/** A parked batch that has been handed out. */
interface Tried {
  readonly found: Found;
  readonly parked: ParkedBatch;
  readonly open: OpenBatch;
  /** What is to take its record's place. Absent while nothing has changed. */
  rest?: Map<Items, Parking>;
  hasMoved?: boolean;
}

export class JobLease implements TransportLease {
  readonly lost: AbortSignal = this.held.signal;
  private own: OpenBatch | undefined = undefined;
  /** Its parts that have not been handed out. */
  private remaining: Part[] | undefined = undefined;
  /** Isolation may find many bad items. They are parked together, as one batch of the backlog. */
  private readonly hopeless: { batch: Items; letters: DeadLetter<unknown>[] }[] = [];
  private tried: Tried | undefined = undefined;

  constructor(
    private readonly held: HeldJob,
    private readonly host: TransportHost,
    private readonly reader: BatchReader,
    private readonly progress: JobProgress,
    private readonly all: Parked,
  ) {}

  async next(): Promise<Items | undefined> {
    const { job, isStalled } = this.held;
    if (job.name === TURN_JOB_NAME && !isStalled) return this.nextOfTurn(job.data as Turn);
    if (job.progress === DONE_PROGRESS) return undefined;
    if (this.remaining === undefined) {
      this.remaining = [];
      try {
        this.own = this.reader.open(this.held.partition, job.data);
      } catch (fault) {
        return this.undecodable(fault);
      }
      this.remaining = await this.progress.remaining(this.own.whole);
    }
    const part = this.remaining.shift();
    return part === undefined ? this.end() : this.batchOfJob(this.own!, part);
  }

  async prepare(batch: Items): Promise<void> {
    await this.saveTry();
    await this.leaveGroupFor(batch);
    await this.progress.save();
  }

  supersede(batch: Items): Promise<void> {
    return this.own!.supersede(toPart(batch));
  }

  done(batch: Items): void {
    this.divide(batch, []);
  }

  remove(batch: Items): void {
    this.divide(batch, []);
  }

  divide(batch: Items, parts: readonly Items[]): void {
    if (batch.parked === undefined) return this.progress.replace(batch, parts.map(toPart));
    const tried = this.tried!;
    (tried.rest ??= new Map()).delete(batch);
    for (const part of parts) {
      tried.hasMoved ||= part.route !== batch.route;
      tried.rest.set(part, this.asItWas(part, batch.parked.line));
    }
  }

  async park(batch: Items, reason: DeadLetterReason, line: number | undefined): Promise<void> {
    const letters = batch.toLetters(reason);
    if (reason === 'undecodable') {
      return this.progress.park({ parked: parkUndecodable(letters[0]!), marks: [] }, []);
    }
    if (this.host.schedule === undefined) line = undefined;
    await this.leaveGroupFor(batch);
    if (batch.parked === undefined && reason === 'nonRetryable' && line === undefined) {
      return void this.hopeless.push({ batch, letters });
    }
    const open = batch.parked ? this.tried!.open : this.own!;
    await this.keep(batch, open.parking(batch, storeFailures(letters), line));
  }

  leave(batch: Items): Promise<void> {
    return this.keep(batch, this.asItWas(batch, undefined));
  }

  lines(route: Route): Soon<Lines> {
    const ask = (): Soon<Lines> => this.all.index.lines(this.held.partition, this.laneOf(route));
    return this.tried?.rest === undefined ? ask() : this.saveTry().then(ask);
  }

  async parked(route: Route, line: number, place: number): Promise<Items | undefined> {
    await this.saveTry();
    // A batch from before `groupBy` was set is given to its groups first, at a turn of its own.
    if (this.host.hasGroups && typeof route === 'number') return undefined;
    return this.find({ lane: this.laneOf(route, line) }, place);
  }

  async overtake(route: Route, line: number, triesLate: boolean, upTo?: Items): Promise<number> {
    const dueInMs = triesLate ? this.host.schedule!.periodMs : undefined;
    const before = upTo && this.tried!.parked.at;
    return this.all.index.overtake(this.laneOf(route, line), dueInMs, before);
  }

  private laneOf(route: Route, line = LANE_LINE): string {
    return laneOf(this.held.partition, groupOf(route), line);
  }

  private async batchOfJob(own: OpenBatch, part: Part): Promise<Items> {
    const { job, isStalled } = this.held;
    const batch = await own.batchOf(part);
    batch.mayBeStored = job.attemptsStarted > 1 || own.isRedrive;
    if (!isStalled) return batch;
    await own.supersede(part);
    const detail = `the batch lost its worker ${job.stalledCounter} times, which is over worker.maxStalledCount`;
    batch.error = new TransportError('BUFFER_STALLED', this.host.buffer, detail);
    batch.attempts = job.stalledCounter;
    batch.refusal = 'exhausted';
    return batch;
  }

  private undecodable(fault: unknown): Items {
    const { partition, job } = this.held;
    const why =
      fault instanceof FormatFault ? fault.message : `the codec threw ${nameError(fault)}`;
    const detail = `a job cannot be decoded: ${why}`;
    this.host.log.error('undecodable', () => `${detail}.`);
    const shipment = { id: '', partition, trigger: 'replay', bytes: 0, items: [job.data] } as const;
    const batch = batchOf('queue', shipment, { id: '', indexes: [0] });
    batch.error = new TransportError('BUFFER_UNDECODABLE', this.host.buffer, detail);
    batch.refusal = 'undecodable';
    return batch;
  }

  /** A turn goes on for as long as each batch that it hands out is changed. */
  private async nextOfTurn(turn: Turn): Promise<Items | undefined> {
    const isOver = this.tried !== undefined && this.tried.rest === undefined;
    await this.saveTry();
    return isOver ? undefined : this.find(turn, 0);
  }

  private async find(turn: Turn, place: number): Promise<Items | undefined> {
    const found = await this.all.index.find(turn, place);
    this.lost.throwIfAborted();
    const parked = found && parseParked(found.record);
    const open = parked && this.reader.tryOpen(parked.partition, parked.job);
    if (found === undefined || parked === undefined || open === undefined) return undefined;
    this.tried = { found, parked, open };
    const batch = await open.batchOf(open.whole);
    batch.attempts = parked.letters[0]?.[1] ?? 0;
    batch.mayBeStored = true;
    batch.parked = {
      line: lineOf(turn.lane),
      place,
      length: found.length,
      ageMs: (now() - parked.at!) / 1000,
      isOvertaken: turn.overtakenAt !== undefined,
      waitedMs: turn.waitedMs ?? 0,
    };
    return batch;
  }

  /** The parking of a batch that has been parked before, with the errors that it had then. */
  private asItWas(batch: Items, line: number | undefined): Parking {
    const { indexes } = toPart(batch);
    if (batch.parked === undefined) return this.own!.parking(batch, this.own!.failuresAt(indexes));
    const { open, parked } = this.tried!;
    return open.parking(batch, pickFailures(parked, indexes), line);
  }

  private async keep(batch: Items, parking: Parking): Promise<void> {
    if (batch.parked) return void (this.tried!.rest ??= new Map()).set(batch, parking);
    const own = this.own!;
    this.all.index.lookAgain(this.held.partition);
    const isAll = batch.id === own.whole.id;
    await this.progress.park(parking, own.marksOf(toPart(batch)), isAll ? undefined : batch);
  }

  private async saveTry(): Promise<void> {
    if (this.tried?.rest === undefined) return;
    const { found, parked, open, rest, hasMoved } = this.tried;
    this.tried = undefined;
    const whole = { parked, marks: open.marks };
    const where = hasMoved ? 'end' : 'place';
    await this.all.store.replace(found.record, whole, [...rest.values()], this.lost, where);
    this.all.index.lookAgain(this.held.partition);
  }

  private async end(): Promise<undefined> {
    await this.saveTry();
    await this.parkHopeless(true);
    await this.all.store.unmark(this.own?.marks ?? []);
    return undefined;
  }

  /** Only a job from before `groupBy` was set holds more than one group. */
  private async leaveGroupFor({ route }: Items): Promise<void> {
    const last = this.hopeless[0]?.batch.route ?? route;
    if (groupOf(last) !== groupOf(route)) await this.parkHopeless(false);
  }

  private async parkHopeless(isLast: boolean): Promise<void> {
    const { progress } = this;
    const own = this.own!;
    const [first, ...others] = this.hopeless.splice(0);
    if (first === undefined) return;
    const failed = [first, ...others]
      .flatMap(({ batch, letters }) =>
        toPart(batch).indexes.map((i, n) => [i, letters[n]!] as const),
      )
      .sort(([a], [b]) => a - b);
    const indexes = failed.map(([index]) => index);
    const part = others.length > 0 ? { id: randomUUID(), indexes } : toPart(first.batch);
    const failures = storeFailures(failed.map(([, letter]) => letter));
    const parking = own.parkingOf(part, groupOf(first.batch.route), failures);
    if (isLast) return progress.park(parking, own.marks);
    for (const { batch } of others) progress.replace(batch, []);
    await progress.park(parking, own.marksOf(part), first.batch);
  }
}
