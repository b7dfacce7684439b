// What every sink does around a write: it reads the context, and sees a call that is given up to its end.
import type { BatchContext } from '../core/index.js';
import { fieldOf, textOf } from '../core/model/errors/error-chain.js';
import { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
import { SinkError } from './sink.error.js';
import { wholesOf } from './wholes.js';

/** The processor's context. Outside a buffer, `{ id }` will do. */
export type SinkContext = Pick<BatchContext, 'id'> & Partial<BatchContext>;

/** What every write takes. */
export interface SinkWriteOptions {
  /** Tells this write from others to the same place in one call. Use the same name at each retry. */
  readonly step?: string;
  /** Overrides the `once` that the sink was made with. */
  readonly once?: boolean;
}

/** One write of one processor call. */
export interface Call {
  readonly once: boolean;
  /** The same at each try of this write, and different for any other. '' without a batch's id. */
  readonly token: string;
  /** The tokens of the writes that held these rows, in the batches that this one was cut from. */
  readonly wholes: readonly string[];
  /** The id of the first batch that had these items. */
  readonly origin: string;
  /** False if no earlier call can have had these rows. */
  readonly mayBeRepeat: boolean;
  readonly signal: AbortSignal | undefined;
}

/** How long later writes wait for the server to end a call. */
export const STOP_WAIT_MS = 5000;

/** Each call of a processor has a context of its own. */
const writesOfCall = new WeakMap<object, Set<string>>();

/** The calls to one table or collection. */
export class Calls {
  private readonly stopping = new Set<Promise<unknown>>();

  constructor(private readonly target: string) {}

  /** Runs a write that has rows, once the server has ended those that were given up. */
  async run(
    rows: unknown,
    context: SinkContext,
    { once = true, step = '' }: SinkWriteOptions,
    write: (call: Call) => Promise<void>,
  ): Promise<void> {
    const { target } = this;
    if (!Array.isArray(rows))
      throw new BufferOptionsError(target, 'rows', 'must be an array', rows);
    const id = textOf(context, 'id');
    if (once && id === '') {
      const rule = "must be the processor's, with its id";
      throw new BufferOptionsError(target, 'context', rule, context);
    }
    if (rows.length === 0) return;

    const { partOf = [], attempt, trigger, signal } = (context as SinkContext | undefined) ?? {};
    const tokenOf = (batchId: string): string => JSON.stringify([batchId, step]);
    const isFirst = attempt === 1 && trigger !== 'replay' && trigger !== 'redrive';
    const call: Call = {
      once,
      token: id === '' ? '' : tokenOf(id),
      wholes: wholesOf(context, target, step).map(tokenOf),
      origin: partOf[0] ?? id,
      mayBeRepeat: !isFirst || partOf.length > 0,
      signal,
    };
    const refusal = (detail: string): Error =>
      new SinkError('BUFFER_SINK_SECOND_WRITE', target, detail);
    const release = once ? claimWrite(context, [target, call.token], refusal) : undefined;
    try {
      if (this.stopping.size > 0) await untilAborted(Promise.all(this.stopping), signal);
      signal?.throwIfAborted();
      await untilAborted(write(call), signal);
    } catch (error) {
      release?.();
      throw error;
    }
  }

  /** Awaits work on the server. If the call is given up first, `stop` ends that work there. */
  async stoppable<T>(
    { signal }: Call,
    work: () => Promise<T>,
    stop: () => Promise<unknown>,
  ): Promise<T> {
    signal?.throwIfAborted();
    let stopped: Promise<unknown> | undefined;
    const onAbort = (): void => {
      // A server that cannot be reached, or that refuses, must not hold up the next call for ever.
      const wait = untilAborted(stop(), AbortSignal.timeout(STOP_WAIT_MS))
        .catch(() => undefined)
        .finally(() => this.stopping.delete(wait));
      this.stopping.add((stopped = wait));
    };
    signal?.addEventListener('abort', onAbort);
    try {
      return await work();
    } finally {
      signal?.removeEventListener('abort', onAbort);
      await stopped;
    }
  }
}

/**
 * Refuses a call's second write of one name, which the server would take for a repeat and skip.
 * What it returns frees the name, for a write that stored nothing.
 */
export function claimWrite(
  context: object,
  write: readonly string[],
  refusal: (detail: string) => Error,
): () => void {
  const writes = writesOfCall.get(context) ?? new Set();
  writesOfCall.set(context, writes);
  const name = JSON.stringify([...write, fieldOf(context, 'attempt')]);
  if (writes.has(name)) {
    throw refusal("this call has written to it already; give each write its own { step: 'name' }");
  }
  writes.add(name);
  return () => writes.delete(name);
}

export function untilAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (signal === undefined) return work;
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason as Error);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}
