import { label } from '../../core/model/errors/errors.js';
import { DEFAULT_NAME } from '../../core/runtime/runtime.js';
import { oneOf, satisfying, text } from '../../flow/options/checks.js';
import type { BufferDefinition, BufferRef, BufferType } from './buffer-definition.js';

/** What must be known of a buffer before any provider is made. */
export interface Identity {
  readonly name: string;
  readonly type: BufferType;
}

export const MODULE_NAME = 'PartitionedBufferModule';

const bufferType = oneOf('queue', 'map', 'counter', 'dispenser', 'ring');
const definitionObject = satisfying<BufferDefinition>(
  'must be an object, as defineQueue() returns (a circular import leaves it undefined)',
  (value) => typeof value === 'object' && value !== null && !Array.isArray(value),
);

export function identityOf(definition: unknown, owner = MODULE_NAME): Identity {
  const { name = DEFAULT_NAME, type = 'queue' } = definitionObject(
    definition,
    owner,
    'a definition',
  );
  return { name: text(name, owner, 'name'), type: bufferType(type, label(name), 'type') };
}

export function nameOf(buffer: BufferRef = DEFAULT_NAME, owner = MODULE_NAME): string {
  return identityOf(typeof buffer === 'string' ? { name: buffer } : buffer, owner).name;
}

/** A decorator's buffer. An `undefined` that was really passed does not stand for `'default'`. */
export function onlyArgument(owner: string, args: [buffer?: BufferRef]): BufferRef | undefined {
  if (args.length > 0 && args[0] === undefined) definitionObject(undefined, owner, 'a definition');
  return args[0];
}

/** The injection token of a buffer, for `overrideProvider`, `inject` and `app.get`. */
export function getBufferToken(buffer?: BufferRef): string {
  return `PartitionedBuffer(${nameOf(buffer)})`;
}

/** Whether buffers of this kind have a processor. */
export function isBatchType(type: BufferType): boolean {
  return type !== 'dispenser' && type !== 'ring';
}

/** `Queue`, `Ring`. */
export function kindName(type: BufferType): string {
  return type.charAt(0).toUpperCase() + type.slice(1);
}
