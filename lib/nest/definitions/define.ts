import type {
  CounterDefinition,
  DispenserDefinition,
  MapDefinition,
  QueueDefinition,
  RingDefinition,
} from './buffer-definition.js';

/**
 * Declares a Queue of `T`, whose processor returns an `R` for each item if writers wait for one. It
 * makes no buffer: give it to `forFeature` and the decorators.
 */
export function defineQueue<T = unknown, R = unknown>(
  options?: Omit<QueueDefinition<T, R>, 'type'>,
): QueueDefinition<T, R> {
  return { ...options, type: 'queue' };
}

/** Declares a Map from `K` to `V`. */
export function defineMap<K = unknown, V = unknown>(
  options?: Omit<MapDefinition<K, V>, 'type'>,
): MapDefinition<K, V> {
  return { ...options, type: 'map' };
}

/** Declares a Counter with keys of `K`. */
export function defineCounter<K = unknown>(
  options?: Omit<CounterDefinition<K>, 'type'>,
): CounterDefinition<K> {
  return { ...options, type: 'counter' };
}

/** Declares a Dispenser of `T`. */
export function defineDispenser<T = unknown>(
  options?: Omit<DispenserDefinition<T>, 'type'>,
): DispenserDefinition<T> {
  return { ...options, type: 'dispenser' };
}

/** Declares a Ring of `T`. */
export function defineRing<T = unknown>(
  options?: Omit<RingDefinition<T>, 'type'>,
): RingDefinition<T> {
  return { ...options, type: 'ring' };
}
