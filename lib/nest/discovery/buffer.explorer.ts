import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { BufferCatalog } from '../registry/buffer-catalog.js';
import { attachHandlers } from './attach-handlers.js';
import { findHandlers } from './find-handlers.js';

/** Joins decorated methods to buffers. In a global module, it runs before the app's own hooks. */
@Injectable()
export class BufferExplorer implements OnModuleInit {
  private exploring: Promise<void> | undefined;

  constructor(
    @Inject(BufferCatalog) private readonly catalog: BufferCatalog,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
  ) {}

  // A Nest 11 microservice can run this hook twice.
  onModuleInit(): Promise<void> {
    return (this.exploring ??= this.explore());
  }

  private async explore(): Promise<void> {
    this.catalog.phase = 'running';
    try {
      attachHandlers(this.catalog, findHandlers(this.modules));
    } catch (error) {
      await this.catalog.abort(error);
      throw error;
    }
  }
}
