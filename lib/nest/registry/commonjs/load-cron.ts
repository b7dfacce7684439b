import type * as cron from 'cron';

/**
 * The `cron` package, or why it cannot be loaded. This folder is CommonJS in both builds: only a
 * require() inside a try makes every bundler take a package if it is there, and go on if not.
 */
export function loadCron(): { CronJob: typeof cron.CronJob } | { cause: unknown } {
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports
    return require('cron') as typeof cron;
  } catch (cause) {
    return { cause };
  }
}
