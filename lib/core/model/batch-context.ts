/**
 * What started the run that a batch belongs to. Most are named for an option or a method.
 * `'capacity'`: the buffer is filling up. `'awaited'`: a write waits for its outcome. `'redrive'`:
 * also a parked batch's automatic try. `'replay'`: the journal had the items. `'stop'`: the buffer,
 * the app or the script is ending.
 */
export type Trigger =
  | 'interval'
  | 'size'
  | 'bytes'
  | 'idle'
  | 'cron'
  | 'capacity'
  | 'awaited'
  | 'flush'
  | 'redrive'
  | 'replay'
  | 'stop';

/** What a processor is told about its batch. */
export interface BatchContext<Meta = unknown> {
  /** The buffer's name. */
  readonly buffer: string;
  readonly partition: number;
  /** With `groupBy`: the group of all its items. */
  readonly group?: string | number;
  /** Unique across processes; the same for each retry of these items, new for any other set. */
  readonly id: string;
  /**
   * For a part of a divided batch: the ids of the batches that it was cut from, the whole one first.
   * If one of those is stored, so are these items.
   */
  readonly partOf?: readonly string[];
  /** From 1. */
  readonly attempt: number;
  readonly trigger: Trigger;
  /** How many items the batch holds. */
  readonly size: number;
  /** Their total by `sizeOf`; 0 unless a bytes option is set. */
  readonly bytes: number;
  /** How long its oldest item may have waited, up to this call. */
  readonly waitedMs: number;
  /** The buffer's `meta` option. */
  readonly meta: Meta;
  /** Aborts when the attempt times out or the stop deadline passes. */
  readonly signal: AbortSignal;
}

/** Delivers one batch, which is never empty. A returned promise is awaited. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that any `Meta` may be declared
export type Processor<T> = (batch: T[], context: BatchContext<any>) => unknown;

/** Wraps each processor call, for tracing. It must call `next` once and return its result. */
export type Interceptor = (context: BatchContext, next: () => unknown) => unknown;
