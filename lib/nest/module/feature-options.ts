import type { ModuleMetadata } from '@nestjs/common';
import type { CounterEntry, DeadLetter, MapEntry } from '../../core/index.js';
import type {
  BufferDefinition,
  BufferType,
  CounterDefinition,
  DispenserDefinition,
  MapDefinition,
  QueueDefinition,
  RingDefinition,
  Untyped,
  WithText,
} from '../definitions/buffer-definition.js';
import type { AsyncSource } from './async-source.js';

/** The options of a buffer of one kind, as a factory returns them. */
type BufferOptionsOf<Type extends BufferType> = Partial<Extract<BufferDefinition, { type?: Type }>>;

/** What `useClass` and `useExisting` of `forFeatureAsync` name. */
export interface BufferOptionsFactory<Type extends BufferType = BufferType> {
  createBufferOptions(): BufferOptionsOf<Type> | Promise<BufferOptionsOf<Type>>;
}

/** The options of `forFeatureAsync`: a definition, and a source of options to lay over it. */
export type BufferAsyncOptions = {
  [Type in BufferType]: Extract<BufferDefinition, { type?: Type }> &
    Pick<ModuleMetadata, 'imports'> &
    AsyncSource<BufferOptionsOf<Type>, BufferOptionsFactory<Type>>;
}[BufferType];

/**
 * `BufferAsyncOptions` as `forFeatureAsync` checks them. A spread definition shows its kind in
 * `type`, and its items in the type of `onDeadLetter`. `Made` is the factory, or its class.
 */
export type CheckedAsyncOptions<Type extends BufferType, Handler, Made> = BufferDefinition &
  Pick<ModuleMetadata, 'imports'> &
  Source<WithText<Partial<Definitions<Handler>[Type]>> & KnownEarly> &
  Infers<{ type?: Type; onDeadLetter?: Handler; useFactory?: Made; useClass?: Made }, Type> &
  NoStrays<Strays<ResultOf<Made>, BufferOptionsOf<Type>>>;

/** TypeScript infers from both branches, though only the second is ever taken. */
type Infers<Shape, Type> = [Type] extends [never] ? Shape : unknown;

/** Until the kind is inferred, a literal in these would be widened, and a callback untyped. */
type KnownEarly = WithText<Pick<QueueDefinition, 'partitioner' | 'retry'>> &
  Pick<DispenserDefinition, 'strategy'>;

type Source<Options> = AsyncSource<Options, { createBufferOptions(): Options | Promise<Options> }>;

/** A definition that names no type for its items leaves them unchecked. */
type Named<T> = unknown extends T ? Untyped : T;

type Taking<Item> = (letters: DeadLetter<Item>[]) => unknown;

interface Definitions<Handler> {
  queue: QueueDefinition<Handler extends Taking<infer T> ? Named<T> : Untyped>;
  map: MapDefinition<
    Handler extends Taking<MapEntry<infer K, Untyped>> ? Named<K> : Untyped,
    Handler extends Taking<MapEntry<Untyped, infer V>> ? Named<V> : Untyped
  >;
  counter: CounterDefinition<Handler extends Taking<CounterEntry<infer K>> ? Named<K> : Untyped>;
  dispenser: DispenserDefinition<Handler extends Taking<infer T> ? Named<T> : Untyped>;
  ring: RingDefinition;
}

type ResultOf<Made> = Made extends
  | ((...args: never) => infer Result)
  | (new (...args: never) => { createBufferOptions(): infer Result })
  ? Awaited<Result>
  : never;

type KeyOf<Options> = Options extends unknown ? keyof Options : never;
type GroupOf<Options, K> = Options extends unknown ? Options[K & keyof Options] : never;

/**
 * TypeScript lets a function return keys that its type lacks, so they are looked for. One that may
 * be absent is left to the check at boot.
 */
type Strays<Given, Options, Path extends string = ''> = Given extends object
  ? {
      [K in keyof Given]-?: K extends KeyOf<Options>
        ? K extends 'flushOn' | 'jitter' | 'retry'
          ? Strays<Given[K], GroupOf<Options, K>, `${K}.`>
          : never
        : Record<never, never> extends Pick<Given, K>
          ? never
          : `${Path}${K & string}`;
    }[keyof Given]
  : never;

type NoStrays<Paths> = [Paths] extends [never] ? unknown : { 'is not an option': Paths };
