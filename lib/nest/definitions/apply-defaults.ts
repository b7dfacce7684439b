import { isPlainObject } from '../../core/model/key-id.js';
import { COUNTED_RETRIES } from '../../core/options/contradictions.js';
import type { BufferType } from './buffer-definition.js';
import { given, mergeOptions, type OptionBag } from './option-bags.js';

const COMMON = ['logger', 'logErrorMessages', 'clock', 'random'];
const QUEUE_ONLY = ['partitioner'];
const MAP_ONLY = ['merge', 'rememberVersions'];
const PARTITION_OPTIONS = ['partitionKey', 'partitioner'];
const GROUP_OPTIONS = ['groupBy', 'maxGroups', 'groupCapacity'];

// `capacity` and `overflow` have other ranges in a Dispenser or Ring, so those set their own.
const TAKES: Record<BufferType, (option: string) => boolean> = {
  queue: (option) => !MAP_ONLY.includes(option),
  map: (option) => !QUEUE_ONLY.includes(option),
  counter: (option) => ![...QUEUE_ONLY, ...MAP_ONLY, 'validate'].includes(option),
  dispenser: (option) => [...COMMON, 'onDeadLetter', 'heapLimit'].includes(option),
  ring: (option) => COMMON.includes(option),
};

/**
 * A definition's options over `forRoot`'s defaults. A default that means nothing to this buffer is
 * left out, and one that passes a limit of this buffer is lowered to it.
 */
export function applyDefaults(type: BufferType, defaults: OptionBag, own: OptionBag): OptionBag {
  const taken = { ...given(defaults, TAKES[type]) };
  const merged = mergeOptions(taken, own);
  keepOwnRules(taken, own);
  const { flushOn, jitter, retry } = taken;
  // A buffer is routed by groups or by partition keys, and its own choice comes first.
  const hasOwnRouting = own.partitionKey !== undefined || own.partitioner !== undefined;
  const hasGroups = own.groupBy !== undefined || (taken.groupBy !== undefined && !hasOwnRouting);
  for (const option of hasGroups ? PARTITION_OPTIONS : GROUP_OPTIONS) delete taken[option];
  Object.assign(
    taken,
    capped(
      given(taken, (option) => option === 'groupCapacity'),
      { groupCapacity: own.capacity },
    ),
  );
  if (isPlainObject(flushOn)) {
    const { size, bytes } = { ...(merged.flushOn as OptionBag) };
    const hasAmount = [size, bytes].some((amount) => Number(amount) < Infinity);
    const triggers = given(flushOn, (option) => option !== 'fullBatches' || hasAmount);
    taken.flushOn = capped(triggers, {
      size: own.groupCapacity ?? own.capacity,
      bytes: own.capacityBytes,
    });
  }
  if (isPlainObject(retry) && isPlainObject(own.retry)) {
    taken.retry = capped(retry, { initialDelayMs: own.retry.maxDelayMs });
  }
  if (isPlainObject(jitter)) {
    const flushSize = isPlainObject(merged.flushOn) ? merged.flushOn.size : undefined;
    const isOff: OptionBag = {
      size: Number(flushSize ?? Infinity) === Infinity,
      intervalMs: Number(merged.processingIntervalMs) === Infinity,
    };
    taken.jitter = given(jitter, (trigger) => isOff[trigger] !== true);
  }
  return mergeOptions(taken, own);
}

/** A buffer has either `auto` or counted retries, and its own choice comes first. */
function keepOwnRules(taken: Record<string, unknown>, own: OptionBag): void {
  const isCounted = (option: string): boolean => COUNTED_RETRIES.some((each) => each === option);
  const isOwnAuto = String(own.auto).trim().toLowerCase() === 'true';
  if (isOwnAuto && isPlainObject(taken.retry)) {
    taken.retry = given(taken.retry, (option) => !isCounted(option));
  }
  if (isPlainObject(own.retry) && Object.keys(given(own.retry, isCounted)).length > 0)
    delete taken.auto;
}

function capped(options: OptionBag, limits: OptionBag): OptionBag {
  const isPassed = (key: string): boolean =>
    Number(options[key]) > Number(limits[key]) && Number(options[key]) < Infinity;
  return { ...options, ...given(limits, isPassed) };
}
