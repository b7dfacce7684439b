import { EVENT_NAMES } from '../../core/model/buffer-events.js';
import type { BatchContext, BufferEventName, BufferEvents, DeadLetter } from '../../core/index.js';
import { oneOf } from '../../flow/options/checks.js';
import type {
  BatchDefinition,
  BufferRef,
  DispenserDefinition,
  ItemOf,
  ReturnOf,
  Untyped,
} from '../definitions/buffer-definition.js';
import { onlyArgument } from '../definitions/identity.js';
import { markAs, targetOf } from './handler-marks.js';

/** Decorates a method, or a property that holds a function, which can be called with `Args`. */
export interface HandlerDecorator<Args extends unknown[], Returns = unknown> {
  <Key extends string | symbol>(
    target: Record<Key, (...args: Args) => Returns>,
    key: Key,
    descriptor?: undefined,
  ): void;
  <Method extends (...args: Args) => Returns>(
    target: object,
    key: string | symbol,
    descriptor: TypedPropertyDescriptor<Method>,
  ): void;
}

/**
 * Makes a method the processor of a Queue, Map or Counter. It may return a promise or an
 * Observable. Given a definition, it refuses a method with the wrong batch or result type.
 */
export function BufferProcessor<D extends BatchDefinition>(
  buffer: D,
): HandlerDecorator<[batch: ItemOf<D>[], context: BatchContext<Untyped>], ReturnOf<D>>;
export function BufferProcessor(name?: string): MethodDecorator & PropertyDecorator;
export function BufferProcessor(...args: [buffer?: BufferRef]): unknown {
  const decorator = 'BufferProcessor';
  const buffer = onlyArgument(`@${decorator}`, args);
  return markAs({ decorator, target: targetOf(decorator, buffer) });
}

/** Hands a method the items that failed for good or were left at shutdown. It is awaited. */
export function BufferDeadLetter<D extends BatchDefinition | DispenserDefinition>(
  buffer: D,
): HandlerDecorator<[letters: DeadLetter<ItemOf<D>>[]]>;
export function BufferDeadLetter(name?: string): MethodDecorator & PropertyDecorator;
export function BufferDeadLetter(...args: [buffer?: BufferRef]): unknown {
  const decorator = 'BufferDeadLetter';
  const buffer = onlyArgument(`@${decorator}`, args);
  return markAs({ decorator, target: targetOf(decorator, buffer) });
}

/** Calls a method for each such event of one buffer or, with none named, of every buffer. */
export function OnBufferEvent<E extends BufferEventName>(
  event: E,
  buffer?: BufferRef,
): HandlerDecorator<[event: BufferEvents[E]]> {
  const decorator = 'OnBufferEvent';
  return markAs({
    decorator,
    event: oneOf(...EVENT_NAMES)(event, `@${decorator}`, 'the event'),
    target: buffer === undefined ? undefined : targetOf(decorator, buffer),
  });
}
