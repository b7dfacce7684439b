import { isPlainObject } from '../../core/model/key-id.js';
import { controlOf, HOSTED } from '../../core/engine/buffer-control.js';
import { label } from '../../core/model/errors/errors.js';
import {
  CounterBuffer,
  DispenserBuffer,
  MapBuffer,
  QueueBuffer,
  RingBuffer,
  type Transport,
} from '../../core/index.js';
import { BufferSetupError } from '../buffer-setup.error.js';
import { applyDefaults } from '../definitions/apply-defaults.js';
import type { AnyBuffer, BufferType } from '../definitions/buffer-definition.js';
import { type Identity, isBatchType, kindName } from '../definitions/identity.js';
import { given, type OptionBag } from '../definitions/option-bags.js';
import { awaitingObservables, type UserFunction } from '../discovery/await-observables.js';
import { type BufferEntry, emptySlots, type HandlerSlot } from './buffer-entry.js';
import { CronTrigger } from './cron-trigger.js';

const CONSTRUCTORS: Record<BufferType, (options: object) => AnyBuffer> = {
  queue: (options) => new QueueBuffer<unknown>(options, HOSTED),
  map: (options) => new MapBuffer<unknown, unknown>(options, HOSTED),
  counter: (options) => new CounterBuffer<unknown>(options, HOSTED),
  dispenser: (options) => new DispenserBuffer<unknown>(options),
  ring: (options) => new RingBuffer<unknown>(options),
};

/** Makes the buffer that a definition declares. It takes writes, and delivers once started. */
export function createBuffer(identity: Identity, own: OptionBag, defaults: OptionBag): BufferEntry {
  const { name, type } = identity;
  if (own.processor !== undefined && !isBatchType(type)) {
    throw takesNoProcessor(identity, 'the processor option');
  }
  const options: Record<string, unknown> = { ...applyDefaults(type, defaults, own), name };

  const slots = emptySlots();
  fillSlot(slots.processor, 'processor', options, own);
  fillSlot(slots.deadLetter, 'onDeadLetter', options, own);
  if (type === 'dispenser' && (options.onDeadLetter === undefined || slots.deadLetter.call)) {
    options.onDeadLetter = lateBound(name, slots.deadLetter);
  }

  let cron: CronTrigger | undefined;
  if (isPlainObject(options.flushOn) && options.flushOn.cron !== undefined) {
    const runNow = (): void => controlOf(buffer)?.runNow('cron');
    cron = CronTrigger.create(name, options.flushOn.cron, runNow);
  }
  if (isPlainObject(options.flushOn))
    options.flushOn = given(options.flushOn, (key) => key !== 'cron');

  const buffer = CONSTRUCTORS[type](options);
  const isProducer = (options.transport as Transport | undefined)?.role === 'producer';
  const needsProcessor = isBatchType(type) && !isProducer;
  return { ...identity, ...slots, value: buffer, buffer, options, needsProcessor, cron };
}

export function takesNoProcessor({ name, type }: Identity, culprit: string): BufferSetupError {
  const readWith = type === 'ring' ? 'read() or reader()' : 'subscribe() or stream()';
  return new BufferSetupError(
    'BUFFER_INVALID_HANDLER',
    `${label(name)} is a ${kindName(type)}, which is read with ${readWith} and takes no ` +
      `processor. Remove ${culprit}, or make it a Queue.`,
  );
}

// A decorator may replace a handler from the defaults, but not one from the definition itself.
function fillSlot(
  slot: HandlerSlot,
  option: 'processor' | 'onDeadLetter',
  options: Record<string, unknown>,
  own: OptionBag,
): void {
  if (typeof options[option] !== 'function') return;
  slot.call = options[option] = awaitingObservables(options[option] as UserFunction);
  if (own[option] !== undefined) slot.source = `the ${option} option of its definition`;
}

// A Dispenser takes its handler when it is made, which is before any decorator is found.
function lateBound(name: string, slot: HandlerSlot): UserFunction {
  return (letters) => {
    if (slot.call !== undefined) return slot.call(letters);
    throw new BufferSetupError('BUFFER_NO_HANDLER', `${label(name)} has no @BufferDeadLetter.`);
  };
}
