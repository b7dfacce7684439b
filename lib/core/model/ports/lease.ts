import type { Batch, Returned } from '../batch.js';
import type { DeadLetterReason } from '../dead-letter.js';
import type { Route } from '../route.js';

/** Memory answers at once, and so allocates no promise. */
export type Soon<V> = V | Promise<V>;

/**
 * Parked batches that will be tried again stand in lines, oldest first. This is the line of those
 * that keep order with all of their lane. Any line from 0 up is that of one key's hash.
 */
export const LANE_LINE = -1;
/** The line of those that owe no order to anything. */
export const FREE_LINE = -2;

export interface Lines {
  readonly size: number;
  has(line: number): boolean;
  keys(): Iterable<number>;
}

export const NO_LINES: Lines = new Set();

/** The times at which a store gives parked batches a turn. The policy sets them. */
export interface Schedule {
  /** The lines of a sink take turns, one in each such period. */
  readonly periodMs: number;
  /** An overtaken batch waits twice as long after each try, up to this. */
  readonly longestMs: number;
}

export interface Backoff {
  /** Waits as after this many failures. Resolves with false if the delivery has ended. */
  backoff(failures: number): Promise<boolean>;
}

/** Where the letters of a batch go. */
export interface LetterStore<T> {
  /** The handler is about to be offered its letters. */
  withhold?(batch: Batch<T>, reason: DeadLetterReason): void;
  /** Lets go of it: the handler has taken it, given up for this `reason`, or it is outdated. */
  remove(batch: Batch<T>, reason?: DeadLetterReason): void;
  /** Keeps it as letters, with its errors. With a `line`, it may be tried again. */
  park(batch: Batch<T>, reason: DeadLetterReason, line: number | undefined): Soon<void>;
}

/**
 * The sole right to a lane, in memory or in a transport. It stores what it is told, and decides
 * nothing. A change may be only noted at first, but is stored before the next call. A rejection
 * ends the delivery, and leaves the batch to the lane's next holder.
 */
export interface Lease<T> extends LetterStore<T> {
  /** Stores what has been noted. It comes before each call. */
  prepare(batch: Batch<T>, waits: Backoff): Soon<void>;
  /** One of the lane's own batches goes next, so its entries outdate the parked ones of their keys. */
  supersede?(batch: Batch<T>): Soon<void>;
  done(batch: Batch<T>, returned?: Returned): void;
  /** These take its place, in this order. What is in none of them is done. */
  divide(batch: Batch<T>, parts: readonly Batch<T>[]): void;
  /** Keeps a batch that has been parked as the letters it was, and tries it no more. */
  leave(batch: Batch<T>): Soon<void>;

  /** The lines in which this lane has parked batches. */
  lines(route: Route): Soon<Lines>;
  /** The batch at this place in a line, unless it cannot be tried now. */
  parked(route: Route, line: number, place: number): Soon<Batch<T> | undefined>;
  /**
   * Takes a line's batches out of it, or those before `upTo`. With `triesLate` they get turns of
   * their own. Returns how many letters they hold.
   */
  overtake(route: Route, line: number, triesLate: boolean, upTo?: Batch<T>): Soon<number>;

  /** The lane has begun to wait for a sink that failed. */
  stalled?(): void;
  /** The next batch before its time, if the store can show one and at least this many items wait. */
  further?(least: number): Batch<T> | undefined;
}
