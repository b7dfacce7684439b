import type { ModuleMetadata } from '@nestjs/common';
import type { BufferDefinition, BufferType } from '../definitions/buffer-definition.js';
import type { AsyncSource } from './async-source.js';

/** The options of a buffer of one kind, as a factory returns them. */
type BufferOptionsOf<Type extends BufferType> = Partial<Extract<BufferDefinition, { type?: Type }>>;

/** What `useClass` and `useExisting` of `forFeatureAsync` name. */
export interface BufferOptionsFactory<Type extends BufferType = BufferType> {
  createBufferOptions(): BufferOptionsOf<Type> | Promise<BufferOptionsOf<Type>>;
}

/** The options of `forFeatureAsync`: a definition, and a source of options to lay over it. */
export type BufferAsyncOptions = {
  [Type in BufferType]: Extract<BufferDefinition, { type?: Type }> &
    Pick<ModuleMetadata, 'imports'> &
    AsyncSource<BufferOptionsOf<Type>, BufferOptionsFactory<Type>>;
}[BufferType];
