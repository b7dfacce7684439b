import { describeError } from '../../core/runtime/describe-error.js';
import { logger } from '../logger.js';

/** Runs a step of the shutdown. It never rejects, since Nest 11 would skip all later hooks. */
export async function guarded(step: () => unknown): Promise<void> {
  try {
    await step();
  } catch (error) {
    logger.error(`A step of the shutdown failed (${describeError(error)}); the rest goes on.`);
  }
}
