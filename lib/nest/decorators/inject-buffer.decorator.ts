import { Inject } from '@nestjs/common';
import type { BufferRef } from '../definitions/buffer-definition.js';
import { getBufferToken } from '../definitions/identity.js';

/** Injects a buffer by its name or definition; with neither, the one named `'default'`. */
export function InjectBuffer(buffer?: BufferRef): ParameterDecorator & PropertyDecorator {
  return Inject(getBufferToken(buffer));
}
