import type { Trigger } from '../batch-context.js';
import type { DeadLetter } from '../dead-letter.js';
import type { AdapterHost } from './adapter-host.js';
import type { Codec } from './codec.js';

/** The `journal` option, as made by `levelJournal()`. */
export interface Journal {
  readonly codec: Codec;
  /** @internal Undefined if the buffer decides. */
  readonly spill?: boolean;
  /**
   * Begins opening, and returns a session that takes changes at once.
   * @internal
   */
  open(host: JournalHost): JournalSession;
}

/** A partition or a group. Undefined stands for records that all lanes have to wait for. */
export type LaneKey = string | number | undefined;

/** A number of records, and the size of their payloads. */
export interface Amount {
  readonly records: number;
  readonly bytes: number;
}

export const NONE: Amount = { records: 0, bytes: 0 };

export function plus(a: Amount = NONE, b: Amount = NONE, sign: 1 | -1 = 1): Amount {
  return { records: a.records + sign * b.records, bytes: a.bytes + sign * b.bytes };
}

/** How much of a lane one page may hold. Its last record or batch may go beyond that. */
export type Allowance = (lane: LaneKey) => Amount;

/** What leaves a journal no room: its option, or the volume. */
export type DiskLimit = 'maxBytes' | 'disk';

export interface JournalHost extends AdapterHost {
  /** The lane of a stored record. Default: `route % partitions`. */
  readonly laneOf?: (route: number, group: string | number | undefined) => LaneKey;
  /** Called when a write that lacked room may fit. */
  readonly onRoom?: () => void;
  /** Called when, after `opened`, another process's journal has added letters or unread records. */
  readonly onAdopt?: () => void;
}

/** One item. `id` means something only to the session that gave it out. */
export interface JournalRecord {
  readonly id: number;
  /** The item's routing hash, from 0 to 2³¹ − 1; its partition is `route % partitions`. */
  readonly route: number;
  readonly payload: Uint8Array;
  /** Its `groupBy` group, if it was written with one. */
  readonly group?: string | number;
  /** Whether only `putNewer` made this entry of a Map. Absent where the writer did not say. */
  readonly isConditional?: boolean;
}

/**
 * A batch that may reach the processor, and so must come back with this id and these members.
 * Any further field that JSON can hold comes back too.
 */
export interface Seal {
  readonly id: string;
  readonly partOf?: readonly string[];
  readonly partition: number;
  readonly trigger: Trigger;
  /** A start has replayed it. If the next finds it still there, the sink was down then too. */
  readonly wasReplayed?: boolean;
  readonly group?: string | number;
}

/** The batch in which a record was parked, for a redrive that keeps its id. */
interface ParkedBatchNote {
  readonly id: string;
  readonly partOf?: readonly string[];
  /** The line in which it is tried again. Absent for its lane's own. */
  readonly line?: number;
  /** How many items it had, which tells whether it is still whole. */
  readonly size: number;
  /** In milliseconds since 1970. */
  readonly parkedAt: number;
  readonly isAutomatic: boolean;
  readonly isOvertaken: boolean;
}

/** Why a record is parked. Any further field that JSON can hold comes back too. */
export interface Parking extends Omit<DeadLetter<unknown>, 'item' | 'id' | 'at'> {
  /** The two parts of the letter's id. Absent from a letter that an earlier release parked. */
  readonly name?: string;
  readonly index?: number;
  /** A Map key was written again since, so a redrive must not deliver this value. */
  readonly superseded: boolean;
  readonly group?: string | number;
  /** Absent from a letter of format 1. */
  readonly batch?: ParkedBatchNote;
}

export interface ParkedRecord extends JournalRecord {
  readonly parking: Parking;
}

/** Pending records from before this session: the members of one seal, or unsealed ones. */
export interface ReplayGroup {
  readonly seal: Seal | undefined;
  /** Never empty, and in the order they were appended. */
  readonly records: readonly JournalRecord[];
}

/**
 * An open journal. Changes are synchronous and never throw. They reach the disk in order, and all
 * those made in one synchronous stretch of code reach it together or not at all.
 */
export interface JournalSession {
  /** Rejects if the journal cannot be used. */
  readonly opened: Promise<void>;
  /** Why the last commit failed, until one succeeds. The changes are kept and tried again. */
  readonly failure: Error | undefined;
  /** How many of the last appends and replacements are not known to be on disk. */
  readonly unsyncedWrites: number;
  /** About how much of their payloads it holds in memory. */
  readonly unsyncedBytes: number;
  /** Whether it has no room for a write like the last one that it refused, or for any. */
  readonly isFull: boolean;
  /** Whether its records take more room than it has left. */
  readonly isHalfFull: boolean;
  /** Whether it needs a sync before any more records are removed and written again. */
  readonly isBehind: boolean;

  /** Ask before appending or replacing: a journal that is given too much may be unable to drain. */
  lacksRoom(records: number, payloadBytes: number): DiskLimit | undefined;
  /** Whether a record lacks room, and would even if the journal were empty and had the volume. */
  neverFits(payloadBytes: number): boolean;

  /**
   * What each lane has left to read, once open. If any sealed batch spans lanes, all sealed
   * batches are under `undefined`.
   */
  unread(): ReadonlyMap<LaneKey, Amount>;

  /** The next page of the letters from before this session, oldest first, or `[]` at the end. */
  readLetters(): Promise<readonly ParkedRecord[]>;
  /**
   * The next page of what is unread, or `[]` at the end. First come pages
   * of sealed groups, ordered by their oldest member; then pages of one unsealed group each. A
   * page stops at either limit, but holds at least one record and never splits a seal. With
   * `allowance`, all that holds of the lanes that are allowed any.
   */
  read(
    maxRecords: number,
    maxBytes: number,
    allowance?: Allowance,
  ): Promise<readonly ReplayGroup[]>;
  /** Shows every unread record in that order, and removes the unsealed ones that are not kept. */
  sift(keep: (record: Omit<JournalRecord, 'id'>) => boolean): Promise<void>;

  /** Adds a record after all others, and returns its id. */
  append(
    route: number,
    payload: Uint8Array,
    group?: string | number,
    isConditional?: boolean,
  ): number;
  /** Changes an unsealed record's payload. It keeps its route, group and place in the order. */
  replace(record: number, payload: Uint8Array, isConditional?: boolean): void;
  /** Makes these records one batch, taking them from any other. An emptied seal is gone. */
  seal(seal: Seal, records: readonly number[]): void;
  /** Takes a record out of its seal and out of replay. A second call updates the parking. */
  park(record: number, parking: Parking): void;
  /**
   * Makes unsealed records of this session unread, behind all that their lane has unread. They come
   * back under new ids, except those that are `kept`.
   */
  spill(lane: LaneKey, records: readonly number[], kept: ReadonlySet<number>): Amount;
  /** Removes a spilled record that was `kept`. Undefined if it has been read, and so stays. */
  takeBack(lane: LaneKey, record: number): Amount | undefined;
  /** Forgets records, whether unsealed, sealed or parked. */
  remove(records: readonly number[]): void;

  /** Resolves once every change so far is synced; rejects if the commit that held one fails. */
  sync(): Promise<void>;
  /** Commits what is left and lets go of the directory. Rejects if that commit fails. */
  close(): Promise<void>;
}
