import type { ModuleRef } from '@nestjs/core';
import type { SchedulerRegistry } from '@nestjs/schedule';
import type { CronJob } from 'cron';
import { label } from '../../core/model/errors/errors.js';
import { BufferOptionsError } from '../../core/index.js';
import { text } from '../../flow/options/checks.js';
import { BufferSetupError } from '../buffer-setup.error.js';

const OPTION = 'flushOn.cron';

/**
 * The job behind one buffer's `flushOn.cron`. It runs with or without the app's `ScheduleModule`,
 * which is never imported here: a second import would make each `@Cron` of the app fire twice.
 */
export class CronTrigger {
  private listedIn: SchedulerRegistry | undefined;

  private constructor(
    private readonly jobName: string,
    private readonly job: CronJob,
    private readonly registryToken: typeof SchedulerRegistry,
  ) {}

  static async create(buffer: string, cron: unknown, onTick: () => void): Promise<CronTrigger> {
    const cronTime = text(cron, label(buffer), OPTION);
    const [{ SchedulerRegistry }, { CronJob }] = await loadSchedule(buffer);
    try {
      const job = CronJob.from({ cronTime, onTick, unrefTimeout: true });
      // Throws for a date that never comes, such as 30 February.
      job.nextDate();
      return new CronTrigger(`partitioned-buffer:${buffer}`, job, SchedulerRegistry);
    } catch (error) {
      const reason = (error as Error).message.split('\n', 1).join('');
      const rule = `must be a cron expression that comes due (${reason})`;
      throw new BufferOptionsError(label(buffer), OPTION, rule, cron);
    }
  }

  start(moduleRef: ModuleRef): void {
    try {
      this.listedIn = moduleRef.get(this.registryToken, { strict: false });
    } catch {
      // The app has no ScheduleModule.
    }
    this.listedIn?.addCronJob(this.jobName, this.job);
    this.job.start();
  }

  stop(): void {
    void this.job.stop();
    if (this.listedIn?.doesExist('cron', this.jobName)) this.listedIn.deleteCronJob(this.jobName);
  }
}

// The CommonJS build turns these into require(), which works where a test runner forbids import().
async function loadSchedule(
  buffer: string,
): Promise<[{ SchedulerRegistry: typeof SchedulerRegistry }, { CronJob: typeof CronJob }]> {
  try {
    return [await import('@nestjs/schedule'), await import('cron')];
  } catch (cause) {
    throw new BufferSetupError(
      'BUFFER_MISSING_PEER',
      `${label(buffer)} has ${OPTION}, which needs @nestjs/schedule and its cron package, but ` +
        'they could not be loaded. Run: npm install @nestjs/schedule cron',
      { cause },
    );
  }
}
