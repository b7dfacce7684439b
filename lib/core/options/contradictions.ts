import { BufferOptionsError } from '../../flow/errors/buffer-options.error.js';
import { CircuitBreaker } from '../../flow/index.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import { label } from '../model/errors/errors.js';
import type { CheckedOptions } from './option-checks.js';

type Limit =
  | 'flushSize'
  | 'flushBytes'
  | 'intervalMs'
  | 'jitterSize'
  | 'jitterMs'
  | 'capacity'
  | 'capacityBytes'
  | 'groupCapacity';

interface Limits extends Readonly<Record<Limit, number>> {
  readonly name: string;
  readonly type: string;
  readonly spills: boolean;
  readonly fullBatches: boolean;
  readonly retry: { readonly initialDelayMs: number; readonly maxDelayMs: number };
}

/** The options of `retry` that belong to the rules without `auto`. */
export const COUNTED_RETRIES = ['attempts', 'isolate', 'autoRedrive'] as const;

/** Throws for options that are each valid, and together make no sense. */
export function refuseContradictions(settings: Limits, given: CheckedOptions): void {
  const { flushSize, flushBytes, intervalMs, jitterSize, jitterMs, retry } = settings;
  const { partitions, journal, transport, groupBy, circuitBreaker } = given;
  const refuse = (option: string, rule: string, value: unknown): never => {
    throw new BufferOptionsError(label(settings.name), option, rule, value);
  };
  for (const option of given.auto ? COUNTED_RETRIES : []) {
    const rule = 'cannot be set with auto, which waits out an outage and finds bad items by itself';
    if (given.retry?.[option] !== undefined) refuse(`retry.${option}`, rule, given.retry[option]);
  }
  if (flushSize < Infinity && flushSize > settings.capacity) {
    refuse('flushOn.size', `must not exceed capacity (${settings.capacity})`, flushSize);
  }
  if (flushBytes < Infinity && flushBytes > settings.capacityBytes) {
    refuse(
      'flushOn.bytes',
      `must not exceed capacityBytes (${settings.capacityBytes})`,
      flushBytes,
    );
  }
  if (jitterSize > 0 && flushSize === Infinity) {
    refuse('jitter.size', 'needs a flushOn.size to add to', jitterSize);
  }
  if (jitterMs > 0 && intervalMs + jitterMs > MAX_TIMER_MS) {
    const rule = `plus processingIntervalMs (${intervalMs}) must not exceed ${MAX_TIMER_MS}`;
    refuse('jitter.intervalMs', rule, jitterMs);
  }
  if (retry.initialDelayMs > retry.maxDelayMs) {
    const rule = `must not exceed retry.maxDelayMs (${retry.maxDelayMs})`;
    refuse('retry.initialDelayMs', rule, retry.initialDelayMs);
  }
  if (transport !== undefined && partitions === undefined && !given.auto) {
    refuse('partitions', 'is required with a transport, so that all instances agree', partitions);
  }
  if (transport !== undefined && journal !== undefined && transport.codec !== journal.codec) {
    refuse('transport', 'must have the same codec as the journal', transport);
  }
  if (journal?.spill === true && settings.type !== 'queue') {
    refuse('journal', 'can have spill only in a Queue, since entries merge in memory', journal);
  }
  if (settings.fullBatches && Math.min(flushSize, flushBytes) === Infinity) {
    refuse(
      'flushOn.fullBatches',
      'needs a flushOn.size or flushOn.bytes to begin such a run',
      true,
    );
  }
  if (groupBy === undefined) {
    for (const option of ['maxGroups', 'groupCapacity'] as const) {
      if (given[option] !== undefined) refuse(option, 'needs a groupBy', given[option]);
    }
    return;
  }
  for (const option of ['partitionKey', 'partitioner'] as const) {
    const rule = 'cannot be set with groupBy, which routes each item itself';
    if (given[option] !== undefined) refuse(option, rule, given[option]);
  }
  const { groupCapacity } = settings;
  if (groupCapacity > settings.capacity && !settings.spills) {
    refuse('groupCapacity', `must not exceed capacity (${settings.capacity})`, groupCapacity);
  }
  if (flushSize < Infinity && flushSize > groupCapacity) {
    refuse('flushOn.size', `must not exceed groupCapacity (${groupCapacity})`, flushSize);
  }
  if (circuitBreaker && !(circuitBreaker instanceof CircuitBreaker) && circuitBreaker.counter) {
    const rule = "cannot be set with groupBy, since every group's breaker would count in it";
    refuse('circuitBreaker.counter', rule, circuitBreaker.counter);
  }
}
