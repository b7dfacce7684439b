import { label } from '../../core/model/errors/errors.js';
import { BufferSetupError } from '../buffer-setup.error.js';
import type { Target } from '../decorators/handler-marks.js';
import { isBatchType, kindName } from '../definitions/identity.js';
import type { BufferCatalog } from '../registry/buffer-catalog.js';
import type { BufferEntry, HandlerSlot } from '../registry/buffer-entry.js';
import { takesNoProcessor } from '../registry/create-buffer.js';
import { awaitingObservables } from './await-observables.js';
import type { Handler } from './find-handlers.js';

/** Gives each buffer its handlers and listeners, or throws if the two do not match up. */
export function attachHandlers(catalog: BufferCatalog, handlers: readonly Handler[]): void {
  for (const handler of handlers) {
    const { mark, description } = handler;
    if (mark.decorator === 'OnBufferEvent') {
      listener(catalog, handler)();
      continue;
    }
    const entry = entryFor(catalog, mark.target, description);
    const slot =
      mark.decorator === 'BufferProcessor'
        ? processorSlot(entry, description)
        : deadLetterSlot(entry, description);
    if (slot.source !== undefined) {
      throw new BufferSetupError(
        'BUFFER_DUPLICATE_HANDLER',
        `${label(entry.name)} has two ${slot.noun}s: ${slot.source}, and ${description}. Keep ` +
          'one. A class that is listed in the providers of two modules counts twice.',
      );
    }
    slot.source = description;
    slot.call = awaitingObservables(handler.call);
  }
  for (const entry of catalog.list()) assertHasProcessor(entry);
}

/** Attaches the listeners of a lazily loaded module. If it throws, none has been attached. */
export function attachLateHandlers(catalog: BufferCatalog, handlers: readonly Handler[]): void {
  for (const attach of handlers.map((handler) => listener(catalog, handler))) attach();
}

/** Checks a listener, and returns the function that attaches it. */
function listener(catalog: BufferCatalog, { mark, description, call }: Handler): () => void {
  if (mark.decorator !== 'OnBufferEvent') {
    throw new BufferSetupError(
      'BUFFER_INVALID_HANDLER',
      `${description} would never be called: its module is loaded lazily, and a buffer gets its ` +
        'processor and dead-letter handler at boot. Move it to a module that the app imports.',
    );
  }
  const entries = mark.target ? [entryFor(catalog, mark.target, description)] : catalog.list();
  return () => {
    for (const { buffer } of entries) buffer?.on(mark.event, awaitingObservables(call));
  };
}

function entryFor(catalog: BufferCatalog, target: Target, description: string): BufferEntry {
  const entry = catalog.get(target.name, description);
  if (target.type === undefined || target.type === entry.type) return entry;
  throw new BufferSetupError(
    'BUFFER_DUPLICATE_DEFINITION',
    `${description} was given the definition of a ${kindName(target.type)}, but the app ` +
      `registers "${entry.name}" as a ${kindName(entry.type)}. Use one definition for both.`,
  );
}

function processorSlot(entry: BufferEntry, description: string): HandlerSlot {
  if (!isBatchType(entry.type)) throw takesNoProcessor(entry, description);
  return entry.processor;
}

function deadLetterSlot(entry: BufferEntry, description: string): HandlerSlot {
  if (entry.type !== 'ring') return entry.deadLetter;
  throw new BufferSetupError(
    'BUFFER_INVALID_HANDLER',
    `${label(entry.name)} is a Ring, which owes its events to nobody and so has no dead ` +
      `letters. Remove ${description}.`,
  );
}

function assertHasProcessor({ name, needsProcessor, processor }: BufferEntry): void {
  if (!needsProcessor || processor.source !== undefined) return;
  throw new BufferSetupError(
    'BUFFER_NO_HANDLER',
    `${label(name)} has no processor, so nothing would deliver its items. Put ` +
      `@BufferProcessor('${name}') on a method, and list its class in a module's providers.`,
  );
}
