import type { ModulesContainer } from '@nestjs/core';
import { instancesOf } from '../discovery/instances.js';

/** What is used of a `@Processor` of `@nestjs/bullmq`. */
interface WorkerHost {
  readonly worker: { pause(doNotWait: true): Promise<void>; close(): Promise<void> };
}

/** The workers of the app's `@nestjs/bullmq` processors, which Nest closes only in its last hook. */
export class QueueWorkers {
  private readonly closing = new Set<{ name: string }>();

  constructor(private readonly modules: ModulesContainer) {}

  /** Lets them finish their running jobs, and take no more. */
  close(): void {
    for (const { instance } of instancesOf(this.modules.values())) {
      try {
        if (!Reflect.hasMetadata('bullmq:processor_metadata', instance.constructor)) continue;
        const entry = { name: instance.constructor.name };
        const forget = (): boolean => this.closing.delete(entry);
        const { worker } = instance as WorkerHost;
        // Or a `pause()` in a hook of the app would connect the closed worker again, for good.
        worker.pause(true).catch(() => undefined);
        worker.close().then(forget, forget);
        this.closing.add(entry);
      } catch {
        // A processor whose worker was never made throws, and so do some proxies.
      }
    }
  }

  /** Those that have not closed yet. */
  running(): string[] {
    return [...this.closing].map(({ name }) => `the jobs of ${name}`);
  }
}
