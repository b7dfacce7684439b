import { Buffer } from 'node:buffer';
import { isAnyArrayBuffer, isPromise } from 'node:util/types';
import { fieldOf } from '../model/errors/error-chain.js';
import { BufferInputError, callbackFailed, invalidArgument } from '../model/errors/errors.js';
import type { Log } from '../model/ports/adapter-host.js';
import { type Codec, type CodecListener, encodeItem } from '../model/ports/codec.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { ItemRecord, Packing } from '../model/record.js';
import type { Route } from '../model/route.js';
import type { Validate } from '../options/buffer-options.js';
import type { GivenOptions, Settings } from '../options/settings.js';

/** Stands for the item of a stale write. */
export const IGNORED = Symbol('ignored');

/** The items of a write that is no bulk write, for counting. */
export const ONE = { length: 1 };

/** What listeners are told of a write. */
export interface StoredWrite<T> {
  /** The item as it is stored. */
  readonly item: T | typeof IGNORED;
  readonly route: Route;
  /** How many earlier members of a long bulk write were taken, and folded into this one. */
  readonly folded?: number;
}

/** What a write asks of the limits. */
export interface Need {
  /** None for a write that joins an entry, unless that grows. */
  readonly items: number;
  readonly bytes: number;
  readonly route?: Route;
  /** What a journal would store for it, if anything. */
  readonly payload?: Uint8Array;
  /** Equal for writes to one key. Absent in a Queue. */
  readonly identity?: { readonly id: unknown };
  readonly item?: unknown;
}

/** A write that has been routed, measured and encoded, and has changed nothing yet. */
export interface PreparedWrite<T> extends Need, StoredWrite<T> {
  readonly item: T | typeof IGNORED;
  readonly route: Route;
  /** What the `admission` option looks at: a Queue's item, or a Map's or Counter's key. */
  readonly subject: unknown;

  /** The bytes it would need if its key's waiting entry were dropped. Absent in a Queue. */
  bytesAlone?(): number;
  /** The same write, prepared again because the buffer has changed since. */
  again(): PreparedWrite<T>;
  /** Applies it, and returns the record whose outcome it shares, which `isAwaited` insists on. */
  commit(isAwaited: boolean): ItemRecord<T> | undefined;
}

const NOTHING: Packing = { bytes: 0, payload: undefined };

/** Validates, measures and encodes items at the write, where a bad one can still be refused. */
export class Packer<T> {
  readonly codec: Codec | undefined;
  private readonly validator: Validate<unknown> | undefined;
  private readonly sizeOf: (item: T) => number;
  private readonly onChangedClass: CodecListener;

  constructor(
    private readonly settings: Settings,
    options: GivenOptions,
    log: Log,
    private readonly journal?: JournalSession,
  ) {
    const warned = new WeakSet<object>();
    this.onChangedClass = (prototype, warning) => {
      if (warned.has(prototype)) return;
      warned.add(prototype);
      log.warn(warning(), warning);
    };
    this.codec = (options.journal ?? options.transport ?? options.standIn)?.codec;
    this.validator = options.validate;
    this.sizeOf = options.sizeOf ?? defaultSizeOf;
  }

  get isNeeded(): boolean {
    return this.codec !== undefined || this.settings.measuresBytes;
  }

  /** Throws unless a Queue's item or a Map's value passes. `index` is its place in a bulk write. */
  validate(value: unknown, index?: number): void {
    const { validator, settings } = this;
    const failure = validator && failureOf(settings.name, validator, value);
    if (failure === undefined) return;
    // A schema's own words may quote the value, so they stay in `cause`.
    const noun = settings.type === 'queue' ? 'item' : 'value';
    const detail = `the ${noun}${index === undefined ? '' : ` at index ${index}`} fails validate`;
    const error = new BufferInputError('BUFFER_VALIDATION', settings.name, detail, failure);
    throw index === undefined ? error : Object.assign(error, { index });
  }

  pack(item: T): Packing {
    if (!this.isNeeded) return NOTHING;
    const bytes = this.measure(item);
    const payload = this.encode(item);
    if (this.journal?.neverFits(payload!.length)) {
      throw this.tooLarge(payload!.length, 'what its journal can hold, by maxBytes or its volume');
    }
    return { bytes, payload };
  }

  /** An item's size, unless no batch or buffer could ever hold that. */
  measure(item: T): number {
    const { batchBytes, capacityBytes } = this.settings;
    const bytes = this.bytesOf(item);
    if (bytes > batchBytes) throw this.tooLarge(bytes, `processingBatchBytes (${batchBytes})`);
    if (bytes > capacityBytes) throw this.tooLarge(bytes, `capacityBytes (${capacityBytes})`);
    return bytes;
  }

  /** Whole bytes, so that sums are exact and an empty buffer comes back to 0. */
  bytesOf(item: T): number {
    const { settings } = this;
    return settings.measuresBytes ? Math.ceil(measure(settings.name, this.sizeOf, item)) : 0;
  }

  private encode(item: T): Uint8Array | undefined {
    try {
      return this.codec && encodeItem(this.codec, item, this.onChangedClass);
    } catch (cause) {
      const reason = (cause as Partial<Error> | undefined)?.message ?? 'the codec threw';
      const detail = `the item cannot be encoded: ${String(reason).replace(/\.$/, '')}`;
      throw new BufferInputError('BUFFER_UNENCODABLE', this.settings.name, detail, { cause });
    }
  }

  private tooLarge(bytes: number, limit: string): BufferInputError {
    const detail = `an item of ${bytes} bytes exceeds ${limit}`;
    return new BufferInputError('BUFFER_ITEM_TOO_LARGE', this.settings.name, detail);
  }
}

/** Undefined if the value passes. `cause` is what the function threw, or the schema's issues. */
function failureOf(
  buffer: string,
  validator: Validate<unknown>,
  value: unknown,
): { cause?: unknown } | undefined {
  // A type of ArkType is a function too, which neither throws nor returns false.
  const isSchema = '~standard' in validator;
  let answer: unknown;
  try {
    answer = isSchema ? validator['~standard'].validate(value) : validator(value);
  } catch (cause) {
    return { cause };
  }
  // A function such as a schema's `parse` returns the value, which may be anything.
  if (isPromise(answer) && answer !== value) {
    answer.catch(() => undefined);
    const detail = 'validate returned a promise, but a write is synchronous';
    throw new BufferInputError('BUFFER_CALLBACK_FAILED', buffer, detail);
  }
  if (!isSchema) return answer === false ? {} : undefined;
  const cause = fieldOf(answer, 'issues');
  return cause ? { cause } : undefined;
}

/** An item's UTF-8 or binary length, else that of its JSON, and 0 for what JSON leaves out. */
export function defaultSizeOf(item: unknown): number {
  if (typeof item === 'string') return Buffer.byteLength(item);
  if (ArrayBuffer.isView(item) || isAnyArrayBuffer(item)) return item.byteLength;
  return Buffer.byteLength(toJson(item) ?? '');
}

function toJson(item: unknown): string | undefined {
  try {
    return JSON.stringify(item);
  } catch {
    // A replacer slows every value down, so it is kept for the items that JSON refuses.
    return JSON.stringify(item, (_key, value: unknown) =>
      typeof value === 'bigint' ? value.toString() : value,
    );
  }
}

/** Calls a size function, and refuses the item if it throws or returns no size. */
export function measure<T>(buffer: string, sizeOf: (item: T) => number, item: T): number {
  let size: unknown;
  try {
    size = sizeOf(item);
  } catch (cause) {
    throw failure(buffer, sizeOf === defaultSizeOf, cause);
  }
  if (typeof size === 'number' && size >= 0 && size < Infinity) return size;
  throw noSize(buffer, size);
}

function failure(buffer: string, isDefault: boolean, cause: unknown): BufferInputError {
  const detail = isDefault
    ? 'the item has no JSON to measure; pass a sizeOf that knows its size'
    : 'sizeOf threw';
  return new BufferInputError('BUFFER_CALLBACK_FAILED', buffer, detail, { cause });
}

function noSize(buffer: string, size: unknown): BufferInputError {
  // An `async` size function is refused, and its rejection must not end the process.
  if (isPromise(size)) size.catch(() => undefined);
  // Anything but a number may be the item's content, which no message holds.
  const got = typeof size === 'number' ? size : `a value of type ${typeof size}`;
  const detail = `sizeOf must return a finite number of at least 0; got ${got}`;
  return new BufferInputError('BUFFER_CALLBACK_FAILED', buffer, detail);
}

/** Refuses anything but a number of events. */
export function checkCount(buffer: string, what: string, count: number): void {
  if ((Number.isSafeInteger(count) && count >= 0) || count === Infinity) return;
  throw invalidArgument(buffer, `${what} must be a whole number of at least 0, or Infinity`, count);
}

/** How much of an iterable a dropping `overflow` writes at a time, since it may never end. */
export function partSize(capacity: number): number {
  return Math.min(Math.max(capacity + 1, 10_000), 100_000);
}

/**
 * Reads the argument of a bulk write in parts, each to its end before any of it is written: an
 * iterator is user code too. An array is one part.
 */
export function* readParts<M>(
  buffer: string,
  call: string,
  members: Iterable<M>,
  size: number,
  copy?: (member: M) => M,
): Generator<M[], void, undefined> {
  // A string is iterable, but whoever passes one means a single item.
  if (typeof members !== 'object' || typeof members?.[Symbol.iterator] !== 'function') {
    const found = members === null ? 'null' : `a value of type ${typeof members}`;
    const detail = `${call} takes an array or other iterable, so write ${call}([item]) for one; got ${found}`;
    throw new BufferInputError('BUFFER_INVALID_ARGUMENT', buffer, detail);
  }
  if (Array.isArray(members)) return yield [...(members as M[])];
  let part: M[] = [];
  try {
    for (const member of members) {
      if (part.push(copy ? copy(member) : member) < size) continue;
      yield part;
      part = [];
    }
  } catch (error) {
    throw callbackFailed(buffer, `the iterator given to ${call}`, error);
  }
  yield part;
}
