import {
  type BeforeApplicationShutdown,
  Inject,
  Module,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { controlOf } from '../../core/engine/buffer-control.js';
import { BufferCatalog } from '../registry/buffer-catalog.js';
import { GracefulShutdown, guarded } from '../shutdown/graceful-shutdown.js';
import { HttpConnections } from '../shutdown/http-connections.js';
import { RequestTracker } from '../shutdown/request-tracker.js';
import { ROOT_SETTINGS, type RootSettings } from './root-options.js';

type Step = 'begin' | 'beforeServerCloses' | 'finish';

/**
 * Starts the buffers after every other module's `onModuleInit`, and drains them before any other
 * module's shutdown hook. Nest 11 can call a hook twice, so each runs once.
 */
@Module({})
export class BufferLifecycleModule
  implements OnModuleInit, OnModuleDestroy, BeforeApplicationShutdown, OnApplicationShutdown
{
  private readonly connections: HttpConnections;
  private readonly steps: Partial<Record<Step, Promise<void>>> = {};
  private starting: Promise<void> | undefined;
  private isStarted = false;
  private shutdown: GracefulShutdown | undefined;

  constructor(
    @Inject(ROOT_SETTINGS) private readonly settings: RootSettings,
    @Inject(BufferCatalog) private readonly catalog: BufferCatalog,
    @Inject(RequestTracker) private readonly requests: RequestTracker,
    @Inject(HttpAdapterHost) http: HttpAdapterHost,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
  ) {
    this.connections = new HttpConnections(http, requests);
    // Nest shuts modules down by their distance from the root, and starts them in reverse.
    // Nearer than the root itself is the only place that no order of imports can get ahead of.
    for (const module of modules.values()) {
      if (module.metatype === BufferLifecycleModule) module.distance = -1;
    }
  }

  onModuleInit(): Promise<void> {
    return (this.starting ??= this.start());
  }

  onModuleDestroy(): Promise<void> {
    return this.run('begin');
  }

  beforeApplicationShutdown(): Promise<void> {
    return this.run('beforeServerCloses');
  }

  onApplicationShutdown(): Promise<void> {
    return this.run('finish');
  }

  private async start(): Promise<void> {
    try {
      this.connections.watch();
      for (const { buffer, processor, deadLetter, cron } of this.catalog.list()) {
        const control = buffer && controlOf(buffer);
        control?.start({ processor: processor.call, onDeadLetter: deadLetter.call });
        cron?.start(this.modules);
      }
      this.isStarted = true;
    } catch (error) {
      await this.catalog.abort(error);
      throw error;
    }
  }

  private run(step: Step): Promise<void> {
    const { settings, catalog, requests, connections, isStarted } = this;
    return (this.steps[step] ??= guarded(() => {
      this.shutdown ??= new GracefulShutdown(settings, catalog, requests, connections, isStarted);
      return this.shutdown[step]();
    }));
  }
}
