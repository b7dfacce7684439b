import type { Observable } from 'rxjs';
import type {
  CounterBuffer,
  CounterEntry,
  CounterOptions,
  DispenserBuffer,
  DispenserOptions,
  MapBuffer,
  MapEntry,
  MapOptions,
  QueueBuffer,
  QueueOptions,
  RingBuffer,
  RingOptions,
} from '../../core/index.js';
import type { FlushOnOptions } from '../../core/options/buffer-options.js';

// A definition both takes and gives its item type, so nothing narrower fits every definition.
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type Untyped = any;

/** The triggers of `/core`, and the one that needs Nest. */
interface NestFlushOnOptions extends FlushOnOptions {
  /** A cron expression, in the process's time zone. Needs `cron` 3 or later. */
  cron?: string;
}

/** Declares a `QueueBuffer`. */
export interface QueueDefinition<T = Untyped, R = unknown> extends QueueOptions<T, R> {
  type?: 'queue';
  flushOn?: NestFlushOnOptions;
}

/** Declares a `MapBuffer`. */
export interface MapDefinition<K = Untyped, V = Untyped> extends MapOptions<K, V> {
  type: 'map';
  flushOn?: NestFlushOnOptions;
}

/** Declares a `CounterBuffer`. */
export interface CounterDefinition<K = Untyped> extends CounterOptions<K> {
  type: 'counter';
  flushOn?: NestFlushOnOptions;
}

/** Declares a `DispenserBuffer`. */
export interface DispenserDefinition<T = Untyped> extends DispenserOptions<T> {
  type: 'dispenser';
}

/** Declares a `RingBuffer`. */
export interface RingDefinition<T = Untyped> extends RingOptions {
  type: 'ring';
  /** Never set: it carries the event type, which no option of a Ring mentions. */
  readonly '~event'?: T;
}

/** Options in which a flag may be text, as the environment holds it. */
export type WithText<Options> = {
  [K in keyof Options]: K extends FlagName
    ? Options[K] | string
    : K extends 'flushOn' | 'retry'
      ? WithText<Options[K]>
      : Options[K];
};

type FlagName =
  'heapLimit' | 'logErrorMessages' | 'fullBatches' | 'isolate' | 'awaitAborted' | 'autoRedrive';

/** Declares a buffer that has a processor. */
export type BatchDefinition = QueueDefinition | MapDefinition | CounterDefinition;

/** Declares a buffer of any kind. */
export type BufferDefinition = BatchDefinition | DispenserDefinition | RingDefinition;

/** The kind of a buffer. */
export type BufferType = NonNullable<BufferDefinition['type']>;

/** Stands for a buffer: its name or its definition. */
export type BufferRef = string | BufferDefinition;

/** A buffer of any kind. Its `type` tells which. */
export type AnyBuffer =
  | QueueBuffer<unknown>
  | MapBuffer<unknown, unknown>
  | CounterBuffer<unknown>
  | DispenserBuffer<unknown>
  | RingBuffer<unknown>;

/** The buffer that a definition declares. */
export type BufferOf<D> =
  D extends MapDefinition<infer K, infer V>
    ? MapBuffer<K, V>
    : D extends CounterDefinition<infer K>
      ? CounterBuffer<K>
      : D extends DispenserDefinition<infer T>
        ? DispenserBuffer<T>
        : D extends RingDefinition<infer T>
          ? RingBuffer<T>
          : D extends QueueDefinition<infer T, infer R>
            ? QueueBuffer<T, R>
            : never;

/** What a definition's processor must return: if it names a result type, one for each item. */
export type ReturnOf<D> =
  D extends QueueDefinition<Untyped, infer R>
    ? unknown extends R
      ? unknown
      : Eventually<readonly (R | Error)[]>
    : unknown;

type Eventually<V> = V | PromiseLike<V> | Observable<V>;

/** What the batches and dead letters of a definition's buffer hold. */
export type ItemOf<D> =
  D extends MapDefinition<infer K, infer V>
    ? MapEntry<K, V>
    : D extends CounterDefinition<infer K>
      ? CounterEntry<K>
      : D extends DispenserDefinition<infer T>
        ? T
        : D extends QueueDefinition<infer T>
          ? T
          : never;
