import type { ModulesContainer } from '@nestjs/core';
import type { SchedulerRegistry } from '@nestjs/schedule';
import type { CronJob } from 'cron';
import { label } from '../../core/model/errors/errors.js';
import { BufferOptionsError } from '../../core/index.js';
import { hasMethods, text } from '../../flow/options/checks.js';
import { checkPeer } from '../../flow/peers/check-peer.js';
import { BufferSetupError } from '../buffer-setup.error.js';
import { loadCron } from './commonjs/load-cron.js';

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
  ) {}

  static create(buffer: string, cron: unknown, onTick: () => void): CronTrigger {
    const cronTime = text(cron, label(buffer), OPTION);
    const CronJob = cronJobClass(buffer);
    try {
      const job = CronJob.from({ cronTime, onTick, unrefTimeout: true });
      // Throws for a date that never comes, such as 30 February.
      job.nextDate();
      return new CronTrigger(`partitioned-buffer:${buffer}`, job);
    } catch (error) {
      const reason = (error as Error).message.split('\n', 1).join('');
      const rule = `must be a cron expression that comes due (${reason})`;
      throw new BufferOptionsError(label(buffer), OPTION, rule, cron);
    }
  }

  start(modules: ModulesContainer): void {
    this.listedIn = schedulerRegistryOf(modules);
    this.listedIn?.addCronJob(this.jobName, this.job);
    this.job.start();
  }

  stop(): void {
    void this.job.stop();
    if (this.listedIn?.doesExist('cron', this.jobName)) this.listedIn.deleteCronJob(this.jobName);
  }
}

function cronJobClass(buffer: string): typeof CronJob {
  const neededBy = `${label(buffer)} has ${OPTION}, which`;
  try {
    checkPeer({ neededBy, name: 'cron', oldest: '3.0.0' });
  } catch (error) {
    throw new BufferSetupError('BUFFER_MISSING_PEER', (error as Error).message);
  }
  const loaded = loadCron();
  if ('CronJob' in loaded) return loaded.CronJob;
  throw new BufferSetupError(
    'BUFFER_MISSING_PEER',
    `${neededBy} needs the cron package, but that could not be loaded. Run: npm install cron ` +
      '(or npm install @nestjs/schedule, which brings it)',
    loaded,
  );
}

// Known by its methods, since an import of its class would keep an app without it from bundling.
function schedulerRegistryOf(modules: ModulesContainer): SchedulerRegistry | undefined {
  const isRegistry = (token: unknown): boolean =>
    typeof token === 'function' &&
    hasMethods(token.prototype, 'addCronJob', 'deleteCronJob', 'doesExist', 'getIntervals');
  const providers = [...modules.values()].flatMap(({ providers }) => [...providers.values()]);
  return providers.findLast(({ token }) => isRegistry(token))?.instance as
    SchedulerRegistry | undefined;
}
