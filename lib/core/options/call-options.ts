import { BufferOptionsError } from '../../flow/errors/buffer-options.error.js';
import { type Check, checkOptions } from '../../flow/options/check-options.js';
import {
  abortSignal,
  anything,
  duration,
  flag,
  integer,
  type Numeric,
  oneOf,
  satisfying,
} from '../../flow/options/checks.js';
import { label } from '../model/errors/errors.js';
import { isLetterId, type LetterIds, type LetterPage } from '../model/letter-id.js';
import type { Patience } from '../runtime/patience.js';

/** The options of one write. `Subject` is a Queue's item, or a Map's or Counter's key. */
export interface WriteOptions<Subject = unknown> {
  /** Routes this write in place of the buffer's `partitionKey`: a key, or a function as there. */
  partitionKey?: ((subject: Subject) => unknown) | NonNullable<unknown> | null | undefined;
}

/** The options of one awaitable write. */
export interface AsyncWriteOptions<Subject = unknown> extends WriteOptions<Subject> {
  /**
   * When to resolve: once the buffer, a journal or transport, or the processor has the item.
   * Default `'accepted'`. A merged write shares the outcome of its entry.
   */
  until?: 'accepted' | 'durable' | 'processed';
  /** Wait for the triggers instead of starting a run, so that more writes share the batch. */
  linger?: boolean;
  /** Bounds the wait for room, and only that; may be `Infinity`. Default 5000. */
  timeoutMs?: Numeric;
  /**
   * Bounds the whole wait, in place of the buffer's `deadlineMs`; may be `Infinity`. A Queue's item
   * that has not been in a call is then taken back. See `BufferTimeoutError.maybeDelivered`.
   */
  deadlineMs?: Numeric;
  /** Ends the wait. An item that was already accepted stays in the buffer. */
  signal?: AbortSignal;
}

/**
 * The options of a Queue's write that waits for what the processor returns for its item. The
 * processor may sort its batch first. If it returns anything but an array of one result for each
 * item, or throws `PartialBatchError`, the writers of processed items get `BUFFER_NO_RESULT`.
 */
export interface ResultWriteOptions<T = unknown> extends Omit<AsyncWriteOptions<T>, 'until'> {
  until: 'result';
}

/** The options of `clear`. */
export interface ClearOptions {
  /** Clear only this group. */
  group?: string | number;
}

/** The options of `giveUp`. With neither, it is for every lane that waits. */
export interface GiveUpOptions {
  partition?: number;
  group?: string | number;
}

/** The options of `deadLetters`. */
export interface LetterPageOptions {
  /** The most letters to list. Default: all. */
  limit?: Numeric;
  /** The `id` of the last letter of the page before. That letter need not be there still. */
  after?: string;
}

/** The options of `redrive` and `clearDeadLetters`. */
export interface LetterSelection {
  /** From `deadLetters()`. One whose letter has gone is passed over. */
  ids: readonly string[];
}

/** The options of `flush`. */
export interface FlushOptions {
  /** Flush only this partition. */
  partition?: number;
  /** Flush only this group. */
  group?: string | number;
  /** `'attempted'` cuts backoffs short, and waits for no more than one failure in each partition. */
  until?: 'settled' | 'attempted';
  /** Ends the wait, not the delivery. By default the wait has no limit of its own. */
  timeoutMs?: Numeric;
  /** Ends the wait, not the delivery. */
  signal?: AbortSignal;
}

/** The options of `stop`. */
export interface StopOptions {
  /** How long the drain may take. Default `processingTimeoutMs`. */
  timeoutMs?: Numeric;
}

export type AnyAsyncWriteOptions = AsyncWriteOptions<never> | ResultWriteOptions<never>;

export interface AsyncWrite extends Patience {
  readonly partitionKey?: unknown;
  readonly until: NonNullable<AsyncWriteOptions['until']> | 'result';
  readonly linger?: boolean;
  readonly deadlineMs?: number;
  /** When it began, if it has had to wait for room. */
  readonly since?: number;
}

export const DEFAULT_WRITE_TIMEOUT_MS = 5000;

const timeoutMs = duration({ min: 0 });
const writeChecks = { partitionKey: anything };
const asyncWriteChecks = {
  ...writeChecks,
  until: oneOf('accepted', 'durable', 'processed', 'result'),
  linger: flag,
  timeoutMs: duration({ min: 0, infinite: true }),
  deadlineMs: duration({ min: 0, infinite: true }),
  signal: abortSignal,
};

/** A write is too hot for the general check, so its usual forms are known by sight. */
function hasOnly(options: object, name: string): boolean {
  let has = false;
  for (const key in options) {
    has = key === name;
    if (!has) break;
  }
  return has;
}

/** The partition key among a write's options. */
export function readWriteOptions(
  buffer: string,
  options: WriteOptions<never> | undefined,
): unknown {
  if (options === undefined) return undefined;
  if (hasOnly(options, 'partitionKey')) return options.partitionKey;
  return checkOptions(label(buffer), options, writeChecks).partitionKey;
}

function asyncWrite(given: Partial<AsyncWrite>): AsyncWrite {
  const { until = 'accepted', timeoutMs = DEFAULT_WRITE_TIMEOUT_MS } = given;
  const { partitionKey, linger, signal, deadlineMs } = given;
  return { until, timeoutMs, partitionKey, linger, signal, deadlineMs };
}

const ACCEPTED = asyncWrite({});
const DURABLE = asyncWrite({ until: 'durable' });
const PROCESSED = asyncWrite({ until: 'processed' });
const RESULT = asyncWrite({ until: 'result' });

/** The options of a write that gives none, or only what it waits for. */
export function usualAsyncWrite(options?: AnyAsyncWriteOptions): AsyncWrite | undefined {
  if (options === undefined) return ACCEPTED;
  if (!hasOnly(options, 'until')) return undefined;
  const { until } = options;
  if (until === 'processed') return PROCESSED;
  if (until === 'result') return RESULT;
  return until === 'durable' ? DURABLE : undefined;
}

export function readAsyncWriteOptions(buffer: string, options?: AnyAsyncWriteOptions): AsyncWrite {
  return (
    usualAsyncWrite(options) ?? asyncWrite(checkOptions(label(buffer), options, asyncWriteChecks))
  );
}

interface Layout {
  readonly name: string;
  readonly partitions: number;
  readonly hasGroups: boolean;
}

function groupCheck({ hasGroups }: Layout): Check<string | number> {
  return satisfying<string | number>(
    hasGroups ? 'must be a string or a finite number' : 'needs a buffer with groupBy',
    (value) => hasGroups && (typeof value === 'string' || Number.isFinite(value)),
  );
}

export function readFlushOptions(
  layout: Layout,
  options?: FlushOptions,
): Patience & Pick<FlushOptions, 'partition' | 'group' | 'until'> {
  const given = checkOptions(label(layout.name), options, {
    partition: integer({ min: 0, max: layout.partitions - 1 }),
    group: groupCheck(layout),
    until: oneOf('settled', 'attempted'),
    timeoutMs,
    signal: abortSignal,
  });
  if (given.partition === undefined || given.group === undefined) return given;
  const rule = 'cannot be given with group';
  throw new BufferOptionsError(label(layout.name), 'partition', rule, given.partition);
}

export function readGiveUpOptions(layout: Layout, options?: GiveUpOptions): GiveUpOptions {
  refuseCollection(layout.name, options);
  const partition = integer({ min: 0, max: layout.partitions - 1 });
  return checkOptions(label(layout.name), options, { partition, group: groupCheck(layout) });
}

export function readClearOptions(layout: Layout, options?: ClearOptions): ClearOptions {
  refuseCollection(layout.name, options);
  return checkOptions(label(layout.name), options, { group: groupCheck(layout) });
}

/** A Set or a Map has no keys to refuse, and would pass for options that ask for everything. */
function refuseCollection(buffer: string, options: unknown): void {
  if (typeof options !== 'object' || options === null || !(Symbol.iterator in options)) return;
  throw new BufferOptionsError(label(buffer), 'options', 'must be a plain object', options);
}

const ID_RULE = 'must be the id of a letter from deadLetters()';
const pageChecks = {
  limit: integer({ infinite: true }),
  after: satisfying<string>(ID_RULE, isLetterId),
};
const idsCheck = satisfying<readonly string[]>(
  'must be an array of ids from deadLetters()',
  (value) => Array.isArray(value) && [...(value as unknown[])].every(isLetterId),
);

/** As with `redrive`, a listener's argument asks for nothing. */
export function readLetterPage(buffer: string, options: unknown): LetterPage {
  const given = typeof options === 'object' && options !== null ? options : undefined;
  return { limit: Infinity, ...checkOptions(label(buffer), given, pageChecks) };
}

/** Any argument has to name letters, since `{ ids: undefined }` must not discard them all. */
export function readIdsToClear(buffer: string, options: unknown): LetterIds {
  if (options === undefined) return undefined;
  const { ids } = checkOptions(label(buffer), options, { ids: idsCheck });
  return new Set(idsCheck(ids, label(buffer), 'ids'));
}

/** A bound listener, as of a signal, is given a name or a number, which asks for nothing. */
export function readIdsToRedrive(buffer: string, options: unknown): LetterIds {
  if (Object(options) !== options && !isLetterId(options)) return undefined;
  refuseCollection(buffer, options);
  const isEmpty = typeof options === 'object' && Object.keys(options!).length === 0;
  return isEmpty && !('ids' in options!) ? undefined : readIdsToClear(buffer, options);
}

/** The time limit among the options of `stop`. */
export function readStopOptions(buffer: string, options?: StopOptions): number | undefined {
  return checkOptions(label(buffer), options, { timeoutMs }).timeoutMs;
}
