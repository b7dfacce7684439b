import { Inject } from '@nestjs/common';
import type { BufferRef } from '../definitions/buffer-definition.js';
import { getBufferToken, onlyArgument } from '../definitions/identity.js';

/** Injects a buffer by its name or definition; with neither, the one named `'default'`. */
export function InjectBuffer(
  ...args: [buffer?: BufferRef]
): ParameterDecorator & PropertyDecorator {
  return Inject(getBufferToken(onlyArgument('@InjectBuffer', args)));
}
