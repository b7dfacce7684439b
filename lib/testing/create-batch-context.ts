import { randomUUID } from 'node:crypto';
import type { BatchContext } from '../core/index.js';
import { DEFAULT_NAME } from '../core/runtime/runtime.js';
import { checkOptions } from '../flow/options/check-options.js';
import {
  abortSignal,
  anything,
  duration,
  integer,
  satisfying,
  text,
} from '../flow/options/checks.js';

const checks = {
  buffer: text,
  partition: integer({ min: 0 }),
  group: satisfying(
    'must be a string or a finite number',
    (value) => typeof value === 'string' || Number.isFinite(value),
  ),
  id: text,
  partOf: satisfying(
    'must be an array of batch ids',
    (value) => Array.isArray(value) && value.every((id) => typeof id === 'string'),
  ),
  attempt: integer(),
  trigger: text,
  size: integer(),
  bytes: integer({ min: 0 }),
  waitedMs: duration({ min: 0 }),
  meta: anything,
  signal: abortSignal,
};

/**
 * A context for calling a processor directly. What is not given is that of a first attempt at one
 * flushed item, with a new `id` and a signal that never aborts.
 */
export function createBatchContext<Meta = undefined>(
  fields?: Partial<BatchContext<Meta>>,
): BatchContext<Meta> {
  return {
    buffer: DEFAULT_NAME,
    partition: 0,
    id: randomUUID(),
    attempt: 1,
    trigger: 'flush',
    size: 1,
    bytes: 0,
    waitedMs: 0,
    meta: undefined as Meta,
    signal: new AbortController().signal,
    ...(checkOptions('createBatchContext', fields, checks) as typeof fields),
  };
}
