import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { LazyModuleLoader, ModuleRef, ModulesContainer } from '@nestjs/core';
import { BufferCatalog } from '../registry/buffer-catalog.js';
import { attachHandlers, attachLateHandlers } from './attach-handlers.js';
import { findHandlers } from './find-handlers.js';
import type { NestModule } from './instances.js';

/** Joins decorated methods to buffers. In a global module, it runs before the app's own hooks. */
@Injectable()
export class BufferExplorer implements OnModuleInit {
  private exploring: Promise<void> | undefined;
  private readonly explored = new Set<NestModule>();
  /** The instances whose methods are attached. */
  private attached = new Set<unknown>();

  constructor(
    @Inject(BufferCatalog) private readonly catalog: BufferCatalog,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(LazyModuleLoader) loader: LazyModuleLoader,
  ) {
    // Nest runs no hook in a lazily loaded module, and announces it in no other way.
    const load = loader.load.bind(loader);
    loader.load = async (...args) => {
      const loaded = await load(...args);
      if (this.exploring !== undefined) this.exploreLoaded(loaded);
      return loaded;
    };
  }

  // A Nest 11 microservice can run this hook twice.
  onModuleInit(): Promise<void> {
    return (this.exploring ??= this.explore());
  }

  private async explore(): Promise<void> {
    this.catalog.phase = 'running';
    try {
      attachHandlers(this.catalog, findHandlers(this.modules.values(), this.attached));
    } catch (error) {
      await this.catalog.abort(error);
      throw error;
    }
    for (const module of this.modules.values()) this.explored.add(module);
  }

  // Only what this one imports, since another may be half loaded.
  private exploreLoaded(loaded: ModuleRef): void {
    const isLoaded = ({ providers }: NestModule): boolean =>
      providers.get(ModuleRef)?.instance === loaded;
    const reached = new Set([...this.modules.values()].filter(isLoaded));
    for (const { imports } of reached) for (const module of imports) reached.add(module);
    const added = [...reached].filter((module) => !this.explored.has(module));

    const attached = new Set(this.attached);
    attachLateHandlers(this.catalog, findHandlers(added, attached));
    this.attached = attached;
    for (const module of added) this.explored.add(module);
  }
}
