import { setImmediate } from 'node:timers/promises';
import { type Job, type JobJson, Worker } from 'bullmq';

/**
 * A BullMQ worker that can be stopped within a deadline. Its own graceful `close` waits for Redis
 * without limit, and cannot be turned into a forced one once it has begun.
 */
export class RetiringWorker extends Worker<unknown, void> {
  private readonly unfinished = new Set<Promise<unknown>>();

  /** Fetches no more, and resolves once Redis has answered for each job fetched so far. */
  async retire(): Promise<void> {
    await this.pause(true);
    do {
      await Promise.allSettled(this.unfinished);
      // BullMQ takes a few promise reactions to get from a fetch to its job.
      await setImmediate();
    } while (this.unfinished.size > 0);
  }

  override processJob(
    ...args: Parameters<Worker<unknown, void>['processJob']>
  ): Promise<void | Job<unknown, void>> {
    return this.track(super.processJob(...args));
  }

  protected override async moveToActive(token: string, name?: string): Promise<Job<unknown, void>> {
    // A wait that began before the pause still ends in a fetch. No job is a valid answer to it.
    if (this.isPaused()) return undefined as never;
    return this.track(super.moveToActive(token, name));
  }

  /** BullMQ throws on data that is not JSON, and that job would block its partition for ever. */
  protected override createJob(json: JobJson, jobId: string): Job<unknown, void> {
    try {
      return super.createJob(json, jobId);
    } catch {
      return super.createJob({ ...json, data: JSON.stringify(json.data) }, jobId);
    }
  }

  private track<T>(work: Promise<T>): Promise<T> {
    this.unfinished.add(work);
    return work.finally(() => this.unfinished.delete(work));
  }
}
