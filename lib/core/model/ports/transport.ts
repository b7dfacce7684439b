import type { Trigger } from '../batch-context.js';
import { Batch, type Order } from '../batch.js';
import type { DeadLetter } from '../dead-letter.js';
import type { LetterIds, LetterPage } from '../letter-id.js';
import type { LetterView } from '../letter-view.js';
import { QueueRecord, RecordList } from '../record.js';
import { GroupRoute } from '../route.js';
import type { AdapterHost } from './adapter-host.js';
import type { Codec } from './codec.js';
import type { Lease, Schedule } from './lease.js';

/** Whether an instance writes, processes or does both. */
export type TransportRole = 'both' | 'producer' | 'consumer';

/** The `transport` option, as made by `bullmqTransport()`. */
export interface Transport {
  readonly role: TransportRole;
  readonly codec: Codec;
  /**
   * Begins connecting, and returns a session that can be used at once.
   * @internal
   */
  connect(host: TransportHost): TransportSession;
}

/** The transport's side of `stats()`, as last seen. */
export interface TransportStats {
  readonly role: TransportRole;
  readonly connected: boolean;
  /** Batches that the transport holds, from all instances. */
  readonly backlog: number;
  readonly maxBacklog: number;
  /** Dead letters that the transport holds. */
  readonly parked: number;
}

/** A batch on its way between instances: encoded going out, decoded coming in. */
export interface Shipment<T> {
  readonly id: string;
  readonly partOf?: readonly string[];
  readonly partition: number;
  readonly trigger: Trigger;
  readonly bytes: number;
  /** What all its items have in common, in a buffer that groups them. */
  readonly group?: string | number;
  /** Absent stands for `'lane'`. */
  readonly order?: Order;
  readonly items: readonly T[];
}

/** Some of a shipment's items, or all, under the id that the processor sees. */
export interface Part {
  readonly id: string;
  readonly partOf?: readonly string[];
  readonly indexes: readonly number[];
}

/** The sole right to one partition, for as long as the transport likes. */
export interface TransportLease extends Lease<unknown> {
  /** Aborts if the right is lost, or a stop's deadline has passed. */
  readonly lost: AbortSignal;
  /** The next batch to deliver, or a parked one whose turn it is. At the end, all is stored. */
  next(): Promise<Batch<unknown> | undefined>;
}

export interface TransportHost extends AdapterHost {
  /** Whether it is a Map with `merge`. */
  readonly merges: boolean;
  readonly hasGroups: boolean;
  readonly isAuto: boolean;
  /** Under `auto`, the oldest letters go past this many. */
  maxLetters(): number;
  /** Absent if parked batches are not tried again. */
  readonly schedule: Schedule | undefined;
  /** Whether `pause()` is in force here, so that batches are better left to other instances. */
  isPaused(): boolean;
  /** Gives each batch of a lease its outcome. It rejects if the lease is lost, or rejects. */
  consume(lease: TransportLease): Promise<void>;
}

/** Gives each attempt its own Map or Counter entry, as a local batch does. */
class ReceivedEntry extends QueueRecord<unknown> {
  override toItem(): unknown {
    return { ...(super.toItem() as object) };
  }
}

/** The batch of a part of a decoded shipment. */
export function batchOf(
  type: AdapterHost['type'],
  { partition, group, trigger, items, bytes, order }: Shipment<unknown>,
  { id, partOf, indexes }: Part,
): Batch<unknown> {
  const Record = type === 'queue' ? QueueRecord : ReceivedEntry;
  // A record's route is free to hold the item's index, which then survives any division.
  const records = indexes.map((index) => new Record(index, items[index]));
  const list = new RecordList(records, indexes.length === items.length ? bytes : 0, 'records');
  const batch = new Batch(id, partition, trigger, list);
  batch.partOf = partOf;
  batch.order = order === 'none' || order === 'byKey' ? order : 'lane';
  if (group !== undefined) batch.route = new GroupRoute(group);
  return batch;
}

/** Which items of its shipment a batch holds. */
export function toPart({ id, partOf, list }: Batch<unknown>): Part {
  return { id, partOf, indexes: list.records().map(({ route }) => route as number) };
}

export interface TransportSession {
  /** Rejects if this instance must not run, as when it disagrees on `partitions`. */
  readonly ready: Promise<void>;

  /**
   * Resolves once the transport has the batch. It may wait, as for the backlog to shrink, but
   * ends when `signal` aborts. After a rejection it is called again with the same batch.
   */
  send(shipment: Shipment<Uint8Array>, signal: AbortSignal): Promise<void>;

  /** Begins to take batches. Called once, after `ready`, and never for a producer. */
  startConsuming(): void;
  /**
   * Takes no more batches, and resolves when those in hand are finished, or released because
   * `deadline` aborted. Called at most once, perhaps without `startConsuming`; never rejects.
   */
  stopConsuming(deadline: AbortSignal): Promise<void>;

  stats(): TransportStats;
  /** Under `auto`, if it bounds its letters. */
  letterStats?(): { readonly dropped: number; readonly isNearLimit: boolean };
  /** Oldest first, each with its `id` and `at`. An `after` that is not a transport's is before all. */
  listLetters(page: LetterPage): Promise<DeadLetter<unknown>[]>;
  /** Parked batches from all along the list, up to a bounded amount of reading. */
  sampleLetters(): AsyncIterable<Iterable<LetterView>>;
  /**
   * Both resolve with how many letters they took. The rest of a batch keep their ids. A Map's
   * letter that is named is written even if its key has moved on.
   */
  redriveLetters(ids: LetterIds): Promise<number>;
  clearLetters(ids: LetterIds): Promise<number>;

  /** Lets go of every connection, promptly even when the server is down. Never rejects. */
  close(): Promise<void>;
}
