import { controlOf } from '../../core/engine/buffer-control.js';
import { DispenserBuffer, RingBuffer } from '../../core/index.js';
import type { AnyBuffer } from '../definitions/buffer-definition.js';
import type { Identity } from '../definitions/identity.js';
import type { OptionBag } from '../definitions/option-bags.js';
import type { UserFunction } from '../discovery/await-observables.js';
import type { CronTrigger } from './cron-trigger.js';

/** The place of a buffer's one processor, or its one dead-letter handler. */
export interface HandlerSlot {
  readonly noun: string;
  /** Who has taken the place, for the error when another wants it. */
  source?: string;
  call?: UserFunction;
}

/** One buffer of an app, with all that the module knows of it. */
export interface BufferEntry extends Identity {
  /** What is injected. */
  readonly value: unknown;
  /** The same, unless a test has put a mock there. */
  readonly buffer: AnyBuffer | undefined;
  /** What the buffer was made with; empty for a test's override. */
  readonly options: OptionBag;
  readonly needsProcessor: boolean;
  readonly processor: HandlerSlot;
  readonly deadLetter: HandlerSlot;
  readonly cron?: CronTrigger;
}

export function emptySlots(): Pick<BufferEntry, 'processor' | 'deadLetter'> {
  return { processor: { noun: 'processor' }, deadLetter: { noun: 'dead-letter handler' } };
}

/** The entry for what a testing module provides in a buffer's place. */
export function overrideEntry(identity: Identity, value: unknown): BufferEntry {
  const isReal =
    value instanceof DispenserBuffer ||
    value instanceof RingBuffer ||
    controlOf(value as object) !== undefined;
  const buffer = isReal ? (value as AnyBuffer) : undefined;
  return { ...identity, ...emptySlots(), value, buffer, options: {}, needsProcessor: false };
}
