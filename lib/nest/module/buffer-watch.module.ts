import {
  Inject,
  Module,
  type NestModule,
  type OnApplicationShutdown,
  type OnModuleInit,
} from '@nestjs/common';
import { ExternalContextCreator, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { AppWatch } from '../watch/app-watch.js';
import { watchExternalHandlers, watchMessageServers } from '../watch/messages.js';
import { AppLifecycle } from './app-lifecycle.js';
import { BufferLifecycleModule } from './buffer-lifecycle.module.js';
import { placeModule } from './hook-order.js';

/** Watches the app's writers. Its hooks are the first of the boot, and the last of the shutdown. */
@Module({ imports: [BufferLifecycleModule] })
export class BufferWatchModule implements NestModule, OnModuleInit, OnApplicationShutdown {
  constructor(
    @Inject(AppWatch) private readonly watch: AppWatch,
    @Inject(AppLifecycle) private readonly lifecycle: AppLifecycle,
    @Inject(HttpAdapterHost) private readonly http: HttpAdapterHost,
    @Inject(ExternalContextCreator) external: ExternalContextCreator,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    placeModule(modules, BufferWatchModule, Infinity);
    watchMessageServers(modules, watch.work);
    watchExternalHandlers(external, watch.work);
  }

  /** Nest calls it just before it adds the routes. */
  configure(): void {
    this.watch.methods.watch();
    this.watch.server.watch(this.http.httpAdapter);
  }

  onModuleInit(): void {
    this.watch.server.restoreAdapter();
    this.watch.methods.watch();
    this.lifecycle.bootBegan();
  }

  onApplicationShutdown(): void {
    this.watch.methods.close();
    this.watch.work.close();
    this.lifecycle.shutdownEnded();
  }
}
