import { isPlainObject } from '../../core/model/key-id.js';
import type { ModuleMetadata } from '@nestjs/common';
import { BufferOptionsError, type MapOptions } from '../../core/index.js';
import { checkOptions } from '../../flow/options/check-options.js';
import { duration, flag, type Numeric, satisfying } from '../../flow/options/checks.js';
import type {
  BufferDefinition,
  QueueDefinition,
  Untyped,
} from '../definitions/buffer-definition.js';
import { MODULE_NAME } from '../definitions/identity.js';
import { type OptionBag } from '../definitions/option-bags.js';
import type { AsyncSource } from './async-source.js';

/**
 * Options for every Queue, Map and Counter that does not set its own. A Dispenser or Ring takes
 * only the options for logs, `clock` and `random`, and a Dispenser also `onDeadLetter` and
 * `heapLimit`.
 */
export interface BufferDefaults
  extends
    Omit<QueueDefinition, 'name' | 'type' | 'processor'>,
    Pick<MapOptions<Untyped, Untyped>, 'merge' | 'rememberVersions'> {}

/** The options of `forRoot`. */
export interface PartitionedBufferOptions {
  defaults?: BufferDefaults;
  /** Buffers that any module can inject. */
  buffers?: readonly BufferDefinition[];
  /** One deadline for the whole drain at shutdown. Default 25,000. */
  shutdownTimeoutMs?: Numeric;
  /** How long an event stream gets to end by itself at shutdown. Default 3,000. */
  streamGraceMs?: Numeric;
  /** Cuts an event stream after `streamGraceMs`, since the server would wait for it. Default true. */
  endStreamsOnShutdown?: boolean;
}

/** What `useClass` and `useExisting` of `forRootAsync` name. */
export interface PartitionedBufferOptionsFactory {
  createPartitionedBufferOptions():
    Omit<PartitionedBufferOptions, 'buffers'> | Promise<Omit<PartitionedBufferOptions, 'buffers'>>;
}

/** The options of `forRootAsync`. */
export interface PartitionedBufferAsyncOptions
  extends
    Pick<ModuleMetadata, 'imports'>,
    AsyncSource<Omit<PartitionedBufferOptions, 'buffers'>, PartitionedBufferOptionsFactory> {
  /** Given here and not by the factory, since Nest needs their tokens before any factory runs. */
  buffers?: readonly BufferDefinition[];
}

/** @internal */
export interface RootSettings {
  readonly defaults: OptionBag;
  readonly shutdownTimeoutMs: number;
  readonly streamGraceMs: number;
  readonly endStreamsOnShutdown: boolean;
}

/** @internal */
export const ROOT_SETTINGS = 'PartitionedBufferModule.forRoot()';

const DEFAULTS: RootSettings = {
  defaults: {},
  shutdownTimeoutMs: 25_000,
  streamGraceMs: 3000,
  endStreamsOnShutdown: true,
};

const checks = {
  defaults: satisfying<OptionBag>('must be an object', isPlainObject),
  buffers: satisfying(
    'cannot come from a factory, since Nest needs their tokens first: give them to forRootAsync ' +
      'itself, or use forFeatureAsync',
    () => false,
  ),
  shutdownTimeoutMs: duration({ min: 0 }),
  streamGraceMs: duration({ min: 0 }),
  endStreamsOnShutdown: flag,
};

/** @internal */
export function readRootOptions(options: unknown): RootSettings {
  const settings = { ...DEFAULTS, ...checkOptions(MODULE_NAME, options, checks) };
  for (const option of ['name', 'type', 'processor']) {
    const value = settings.defaults[option];
    if (value === undefined) continue;
    const rule = 'belongs to one buffer, so it cannot be a default';
    throw new BufferOptionsError(MODULE_NAME, `defaults.${option}`, rule, value);
  }
  return settings;
}
