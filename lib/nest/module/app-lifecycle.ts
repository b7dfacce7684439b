import { Inject, Injectable } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { controlOf } from '../../core/engine/buffer-control.js';
import { BufferCatalog } from '../registry/buffer-catalog.js';
import { checkShutdownHooks, reportLostPlace } from '../shutdown/boot-checks.js';
import { GracefulShutdown } from '../shutdown/graceful-shutdown.js';
import { guarded } from '../shutdown/guarded.js';
import { surviveLateWrites } from '../shutdown/late-writes.js';
import { AppWatch } from '../watch/app-watch.js';
import { ROOT_SETTINGS, type RootSettings } from './root-options.js';

type Step = 'begin' | 'beforeServerCloses' | 'finish';

/** The buffers' way from boot to shutdown. Nest 11 can call a hook twice, so each step runs once. */
@Injectable()
export class AppLifecycle {
  private readonly steps: Partial<Record<Step, Promise<void>>> = {};
  private hasBootBegun = false;
  private starting: Promise<void> | undefined;
  private isStarted = false;
  private shutdown: GracefulShutdown | undefined;
  private cancelHooksCheck: (() => void) | undefined;
  private stopSurviving: (() => void) | undefined;

  constructor(
    @Inject(ROOT_SETTINGS) private readonly settings: RootSettings,
    @Inject(BufferCatalog) private readonly catalog: BufferCatalog,
    @Inject(AppWatch) private readonly watch: AppWatch,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
  ) {}

  bootBegan(): void {
    this.hasBootBegun = true;
  }

  /** `moduleAhead` names a module whose shutdown hooks may run before these. */
  start(moduleAhead: string | undefined): Promise<void> {
    return (this.starting ??= this.startBuffers(moduleAhead));
  }

  bootEnded(): void {
    if (this.catalog.buffers().length > 0) this.cancelHooksCheck ??= checkShutdownHooks();
  }

  shutDown(step: Step): Promise<void> {
    return (this.steps[step] ??= guarded(() => (this.shutdown ??= this.beginShutdown())[step]()));
  }

  shutdownEnded(): void {
    this.stopSurviving?.();
    this.stopSurviving = undefined;
  }

  private async startBuffers(moduleAhead: string | undefined): Promise<void> {
    // The module that begins the boot imports the one that calls this, so that it would come
    // second if Nest went by the imports alone.
    if (!this.hasBootBegun) reportLostPlace('Nest did not run its hooks in the order that was set');
    else if (moduleAhead !== undefined) reportLostPlace(`${moduleAhead} may come before them`);
    try {
      // Again, for the handlers that other modules have wrapped in their own hooks.
      this.watch.methods.watch();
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

  private beginShutdown(): GracefulShutdown {
    this.cancelHooksCheck?.();
    this.stopSurviving ??= surviveLateWrites();
    return new GracefulShutdown(this.settings, this.catalog, this.watch, this.isStarted);
  }
}
