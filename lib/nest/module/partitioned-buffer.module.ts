import { type DynamicModule, Module } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { checkOptions } from '../../flow/options/check-options.js';
import { anything } from '../../flow/options/checks.js';
import { BufferSetupError } from '../buffer-setup.error.js';
import type { BufferDefinition, BufferType } from '../definitions/buffer-definition.js';
import { MODULE_NAME } from '../definitions/identity.js';
import { BufferExplorer } from '../discovery/buffer.explorer.js';
import { BufferCatalog } from '../registry/buffer-catalog.js';
import { BufferRegistry } from '../registry/buffer.registry.js';
import { AppWatch } from '../watch/app-watch.js';
import { RunningWork } from '../watch/running-work.js';
import { SOURCE_KEYS, toFactory } from './async-source.js';
import { provideAsyncBuffer, provideBuffers } from './buffer-providers.js';
import { BufferWatchModule } from './buffer-watch.module.js';
import type { BufferAsyncOptions, CheckedAsyncOptions } from './feature-options.js';
import {
  type PartitionedBufferAsyncOptions,
  type PartitionedBufferOptions,
  readRootOptions,
  ROOT_SETTINGS,
  type RootSettings,
} from './root-options.js';

const ASYNC_KEYS = [...SOURCE_KEYS, 'buffers'];

/** Import `forRoot()` once, and `forFeature(definition)` wherever a buffer is injected. */
@Module({})
export class PartitionedBufferModule {
  /** Sets up what all buffers share: defaults, discovery, `BufferRegistry` and the shutdown. */
  static forRoot({ buffers, ...options }: PartitionedBufferOptions = {}): DynamicModule {
    return PartitionedBufferModule.forRootAsync({ buffers, useFactory: () => options });
  }

  /** `forRoot`, with options from other providers. */
  static forRootAsync(options: PartitionedBufferAsyncOptions): DynamicModule {
    const checks = Object.fromEntries(ASYNC_KEYS.map((key) => [key, anything]));
    checkOptions(`${MODULE_NAME}.forRootAsync`, options, checks);
    const factory = toFactory(MODULE_NAME, options, 'createPartitionedBufferOptions');
    const buffers = provideBuffers(options.buffers ?? []);
    return {
      module: PartitionedBufferModule,
      global: true,
      imports: [...(options.imports ?? []), BufferWatchModule],
      providers: [
        ...factory.providers,
        {
          provide: ROOT_SETTINGS,
          inject: [ModulesContainer, ...factory.inject],
          useFactory: async (modules: ModulesContainer, ...args: unknown[]) => {
            assertOneRoot(modules);
            return readRootOptions(await factory.create(...args));
          },
        },
        {
          provide: BufferCatalog,
          inject: [ROOT_SETTINGS],
          useFactory: ({ defaults }: RootSettings) => new BufferCatalog(defaults),
        },
        {
          provide: AppWatch,
          inject: [RunningWork, ModulesContainer, ROOT_SETTINGS],
          useFactory: (work: RunningWork, modules: ModulesContainer, settings: RootSettings) =>
            new AppWatch(work, modules, settings.shutdownTimeoutMs),
        },
        RunningWork,
        BufferExplorer,
        BufferRegistry,
        ...buffers.providers,
      ],
      exports: [ROOT_SETTINGS, BufferCatalog, AppWatch, BufferRegistry, ...buffers.exports],
    };
  }

  /** Makes buffers injectable in the importing module. One definition is always one buffer. */
  static forFeature(definitions: BufferDefinition | readonly BufferDefinition[]): DynamicModule {
    return { module: PartitionedBufferModule, ...provideBuffers(definitions) };
  }

  /** `forFeature` for one buffer, with options from other providers. */
  static forFeatureAsync<Type extends BufferType = 'queue', Handler = unknown, Made = unknown>(
    options: CheckedAsyncOptions<Type, Handler, Made>,
  ): DynamicModule;
  static forFeatureAsync(options: BufferAsyncOptions): DynamicModule {
    const parts = provideAsyncBuffer(options);
    return { module: PartitionedBufferModule, imports: options.imports ?? [], ...parts };
  }
}

function assertOneRoot(modules: ModulesContainer): void {
  if ([...modules.values()].filter(({ providers }) => providers.has(ROOT_SETTINGS)).length < 2)
    return;
  throw new BufferSetupError(
    'BUFFER_DUPLICATE_ROOT',
    'PartitionedBufferModule.forRoot() is imported twice. Keep the one in the root module, and ' +
      'use forFeature() elsewhere.',
  );
}
