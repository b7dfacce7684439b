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
import {
  type BufferKeys,
  DONE_PROGRESS,
  FormatFault,
  type ParkedBatch,
  parkUndecodable,
  parseParked,
  pickFailures,
  storeFailures,
  TURN_JOB_NAME,
  UNTRIED_FIELD,
  withIdsOf,
} from '../formats.js';
import {
  argumentsOf,
  laneOf,
  type LetterStore,
  lineOf,
  listKeys,
  type Mark,
  now,
  PARKED_LIST,
  type Parking,
} from '../letters/letter-store.js';
import type { Found, RetryIndex, Turn } from '../letters/retry-index.js';
import type { RedisLink } from '../redis/redis-link.js';
import { TransportError } from '../transport.error.js';
import type { BatchReader, OpenBatch } from './open-batch.js';

type Items = Batch<unknown>;

/** A job, for as long as a worker holds it. */
interface HeldJob {
  readonly partition: number;
  readonly job: Job<unknown>;
  /** Whether it has lost its worker more often than `worker.maxStalledCount` allows. */
  readonly isStalled: boolean;
  readonly signal: AbortSignal;
}

/** The parked batches of all partitions. */
interface Parked {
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
  /** How many letters it has added to the list. */
  letters = 0;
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
    if (batch.parked === undefined) this.letters += letters.length;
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
    batch.mayBeStored = !this.progress.isFirstRun || own.isRedrive;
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
    const parts = Array.from(rest, ([items, part]) => ({
      ...part,
      parked: withIdsOf(parked, toPart(items).indexes, part.parked),
    }));
    await this.all.store.replace(found.record, whole, parts, this.lost, where);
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
    // Together they are a part of only what each was cut from.
    const partOf = first.batch.partOf?.filter((id) =>
      others.every(({ batch }) => batch.partOf?.includes(id)),
    );
    const joined = { id: randomUUID(), partOf: partOf?.length ? partOf : undefined, indexes };
    const part = others.length > 0 ? joined : toPart(first.batch);
    const failures = storeFailures(failed.map(([, letter]) => letter));
    const parking = own.parkingOf(part, groupOf(first.batch.route), failures);
    if (isLast) return progress.park(parking, own.marks);
    for (const { batch } of others) progress.replace(batch, []);
    await progress.park(parking, own.marksOf(part), first.batch);
  }
}

// Only the holder of the job's lock may write to it, and a script that is sent again parks nothing.
const SAVE = `${PARKED_LIST}
local job, fields = KEYS[6], cjson.decode(ARGV[3])
if redis.call('GET', job .. ':lock') ~= ARGV[2] then return 0 end
local last = fields[#fields]
if ARGV[5] and redis.call('HGET', job, last[1]) ~= last[2] then
  unmark(ARGV[4])
  append(5)
end
for _, field in ipairs(fields) do redis.call('HSET', job, field[1], field[2]) end
return 1`;

type Named = Pick<Part, 'id'>;

/** The job's lock has gone to another worker, or to none. */
export class LockLost extends Error {}

/**
 * What has become of a job's batch, kept in the job. Were a division forgotten, the job could come
 * again whole, under an id that the sink has not seen, with a half that it has committed.
 */
export class JobProgress {
  /** Whether no worker has run the job before. It is known after `remaining`. */
  isFirstRun = true;
  private readonly jobKey: string;
  private unsaved: [field: string, value: string][] = [];

  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    partition: number,
    private readonly job: Job<unknown>,
    private readonly signal: AbortSignal,
  ) {
    this.jobKey = `${keys.queues}${partition}:${job.id ?? ''}`;
  }

  /** The parts of the batch that have no outcome yet, in order. */
  async remaining(whole: Part): Promise<Part[]> {
    if (this.job.attemptsStarted === 1) return [whole];
    const { link, jobKey, job } = this;
    const fields = link.client.hmget(jobKey, fieldOf(whole), UNTRIED_FIELD);
    const [saved, untried] = await link.outwait(fields);
    this.isFirstRun = Number(untried) === job.attemptsStarted - 1;
    if (!saved) return [whole];
    const parts = JSON.parse(saved) as Part[];
    return (await Promise.all(parts.map((part) => this.remaining(part)))).flat();
  }

  /** Notes what is left of `part`: nothing, once it has its outcome. */
  replace(part: Named, rest: readonly Part[]): void {
    this.unsaved.push([fieldOf(part), JSON.stringify(rest)]);
  }

  /** Must come before each call. */
  async save(): Promise<void> {
    if (this.unsaved.length > 0) await this.write([]);
  }

  /** Parks the letters of `part`, or without one, all that is left of the job. */
  park(parking: Parking, unmark: readonly Mark[], part?: Named): Promise<void> {
    if (part) this.replace(part, []);
    else this.unsaved.push(['progress', String(DONE_PROGRESS)]);
    return this.write([JSON.stringify(unmark), ...argumentsOf(parking)]);
  }

  private async write(parkingArguments: readonly (string | number)[]): Promise<void> {
    const { link } = this;
    const keys = [...listKeys(this.keys), this.jobKey];
    const args = [this.job.token ?? '', JSON.stringify(this.unsaved), ...parkingArguments];
    this.unsaved = [];
    const isSaved = await link.insist(() => link.script(SAVE, keys, [now(), ...args]), this.signal);
    if (!isSaved) throw new LockLost();
  }
}

function fieldOf({ id }: Named): string {
  return `part:${id}`;
}
