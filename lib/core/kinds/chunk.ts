import { Readable } from 'node:stream';
import { BufferOptionsError } from '../../flow/errors/buffer-options.error.js';
import { describeValue } from '../../flow/errors/describe-value.js';
import { checkOptions } from '../../flow/options/check-options.js';
import { callback, integer, type Numeric } from '../../flow/options/checks.js';
import { BufferInputError } from '../model/errors/errors.js';
import { defaultSizeOf, measure } from '../write/prepare.js';
import { makeObservable } from './observable.js';

/** The limits of one chunk. Give `size`, `bytes` or both. */
export interface ChunkOptions<T> {
  /** The most items in a chunk. */
  size?: Numeric;
  /** The most bytes in a chunk, by `sizeOf`. A larger single item is an error. */
  bytes?: Numeric;
  /** An item's size in bytes. Default: its UTF-8 or binary length, else that of its JSON. */
  sizeOf?: (item: T) => number;
}

const OWNER = 'chunk';

const checks = {
  size: integer({ infinite: true }),
  bytes: integer({ infinite: true }),
  sizeOf: callback<(item: unknown) => number>(),
};

/**
 * Splits an iterable into arrays by the same rules as batches, pulling items only as they are
 * needed. If the source or an item fails, the items before it are yielded, then the error thrown.
 * Leaving the loop closes the source; with `bytes`, one item that did not fit the last chunk may
 * already have been pulled. `return()` does not wait for a silent source: the `next()` that was
 * waiting gets the items so far.
 */
export function chunk<T>(
  source: AsyncIterable<T>,
  options: ChunkOptions<T>,
): AsyncGenerator<T[], void, undefined>;
export function chunk<T>(
  source: Iterable<T>,
  options: ChunkOptions<T>,
): Generator<T[], void, undefined>;
export function chunk<T>(
  source: Iterable<T> | AsyncIterable<T>,
  options: ChunkOptions<T>,
): Generator<T[], void, undefined> | AsyncGenerator<T[], void, undefined>;
export function chunk<T>(
  source: Iterable<T> | AsyncIterable<T>,
  options: ChunkOptions<T>,
): Generator<T[], void, undefined> | AsyncGenerator<T[], void, undefined> {
  const open = new OpenChunk(options);
  const candidate = source as Partial<Iterable<T> & AsyncIterable<T>> | null | undefined;
  if (typeof candidate?.[Symbol.asyncIterator] === 'function') {
    return chunkUntilEnded(new EndableSource(source as AsyncIterable<T>), open);
  }
  if (typeof candidate?.[Symbol.iterator] === 'function') {
    return chunkSync(source as Iterable<T>, open);
  }
  const detail = `the source must be iterable or async iterable; got ${describeValue(source)}`;
  throw new BufferInputError('BUFFER_INVALID_ARGUMENT', OWNER, detail);
}

function* chunkSync<T>(source: Iterable<T>, open: OpenChunk<T>): Generator<T[], void, undefined> {
  try {
    for (const item of source) {
      const bytes = open.measure(item);
      if (!open.fits(bytes)) yield open.take();
      if (open.add(item, bytes)) yield open.take();
    }
  } finally {
    // Empty at each yield above, so this yields after the source's end or error, never on a break.
    if (!open.isEmpty) yield open.take();
  }
}

async function* chunkAsync<T>(
  source: AsyncIterable<T>,
  open: OpenChunk<T>,
): AsyncGenerator<T[], void, undefined> {
  try {
    for await (const item of source) {
      const bytes = open.measure(item);
      if (!open.fits(bytes)) yield open.take();
      if (open.add(item, bytes)) yield open.take();
    }
  } finally {
    if (!open.isEmpty) yield open.take();
  }
}

/** A generator puts `return` and `throw` behind a `next` that waits, so these end that wait first. */
function chunkUntilEnded<T>(
  source: EndableSource<T>,
  open: OpenChunk<T>,
): AsyncGenerator<T[], void, undefined> {
  const chunks = chunkAsync(source, open);
  const finish = chunks.return.bind(chunks);
  const fail = chunks.throw.bind(chunks);
  chunks.return = (value) => (source.end(), finish(value));
  chunks.throw = (error) => (source.end(), fail(error));
  makeObservable<T[]>(
    chunks,
    async (emit) => {
      const step = await chunks.next();
      if (!step.done) emit(step.value);
      return step;
    },
    // After an unsubscribe, there is nobody to tell that the source failed to close.
    () => chunks.return().catch(() => undefined),
  );
  return chunks;
}

/**
 * A stream's iterator is a generator, which cannot be closed while it waits. An HTTP request is
 * spared, since destroying it would cut off its response too.
 */
export function destroyIfStream(source: object): void {
  if (!(source instanceof Readable) || 'httpVersion' in source) return;
  // One that was never read has no listener, and may yet fail to open.
  source.on('error', () => undefined).destroy();
}

const DONE = Object.freeze({ done: true, value: undefined });

/** An async source that can be ended while it is being waited for. */
class EndableSource<T> implements AsyncIterableIterator<T> {
  private iterator: AsyncIterator<T> | undefined;
  private endWait: ((step: IteratorResult<T>) => void) | undefined;
  private isEnded = false;
  private isClosed = false;

  constructor(private readonly source: AsyncIterable<T>) {}

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<T>> {
    if (this.isEnded) return this.return();
    return new Promise((resolve, reject) => {
      const step = Promise.resolve(this.open().next());
      this.endWait = resolve;
      step.then(
        (result) => ((this.endWait = undefined), resolve(result)),
        (error: Error) => ((this.endWait = undefined), reject(error)),
      );
    });
  }

  async return(): Promise<IteratorResult<T>> {
    if (this.isClosed) return DONE;
    this.isClosed = true;
    await this.open().return?.();
    return DONE;
  }

  /** Between two items the loop closes the source. Before the first, and in a wait, it cannot. */
  end(): void {
    this.isEnded = true;
    if (this.iterator !== undefined && this.endWait === undefined) return;
    this.endWait?.(DONE);
    // Not awaited: a source that is a generator closes only once it has its next item.
    this.return().catch(() => undefined);
    destroyIfStream(this.source);
  }

  private open(): AsyncIterator<T> {
    return (this.iterator ??= this.source[Symbol.asyncIterator]());
  }
}

/** The chunk being filled. */
class OpenChunk<T> {
  private readonly maxSize: number;
  private readonly maxBytes: number;
  private readonly sizeOf: (item: T) => number;
  private items: T[] = [];
  private bytes = 0;

  constructor(options: ChunkOptions<T>) {
    const { size, bytes, sizeOf } = checkOptions(OWNER, options, checks);
    if (size === undefined && bytes === undefined) {
      throw new BufferOptionsError(OWNER, 'size', 'is required unless bytes is given', size);
    }
    this.maxSize = size ?? Infinity;
    this.maxBytes = bytes ?? Infinity;
    this.sizeOf = sizeOf ?? defaultSizeOf;
  }

  get isEmpty(): boolean {
    return this.items.length === 0;
  }

  measure(item: T): number {
    if (this.maxBytes === Infinity) return 0;
    const bytes = measure(OWNER, this.sizeOf, item);
    if (bytes <= this.maxBytes) return bytes;
    const detail = `an item of ${bytes} bytes is larger than bytes (${this.maxBytes})`;
    throw new BufferInputError('BUFFER_ITEM_TOO_LARGE', OWNER, detail);
  }

  fits(bytes: number): boolean {
    return this.bytes + bytes <= this.maxBytes;
  }

  /** Returns whether the chunk is now full. */
  add(item: T, bytes: number): boolean {
    this.bytes += bytes;
    return this.items.push(item) >= this.maxSize || this.bytes >= this.maxBytes;
  }

  take(): T[] {
    const { items } = this;
    this.items = [];
    this.bytes = 0;
    return items;
  }
}
