import {
  type BeforeApplicationShutdown,
  Inject,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { AppLifecycle } from './app-lifecycle.js';
import { moduleAheadOf, placeModule } from './hook-order.js';

/**
 * Starts the buffers after every other module's `onModuleInit`, and drains them before any other
 * module's shutdown hook.
 */
@Module({ providers: [AppLifecycle], exports: [AppLifecycle] })
export class BufferLifecycleModule
  implements
    OnModuleInit,
    OnApplicationBootstrap,
    OnModuleDestroy,
    BeforeApplicationShutdown,
    OnApplicationShutdown
{
  constructor(
    @Inject(AppLifecycle) private readonly lifecycle: AppLifecycle,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
  ) {
    // Nearer than the root itself is the only place that no order of imports can get ahead of.
    placeModule(modules, BufferLifecycleModule, -1);
  }

  onModuleInit(): Promise<void> {
    return this.lifecycle.start(moduleAheadOf(this.modules, BufferLifecycleModule));
  }

  onApplicationBootstrap(): void {
    this.lifecycle.bootEnded();
  }

  onModuleDestroy(): Promise<void> {
    return this.lifecycle.shutDown('begin');
  }

  beforeApplicationShutdown(): Promise<void> {
    return this.lifecycle.shutDown('beforeServerCloses');
  }

  onApplicationShutdown(): Promise<void> {
    return this.lifecycle.shutDown('finish');
  }
}
