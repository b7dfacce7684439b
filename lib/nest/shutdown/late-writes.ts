import { BufferClosedError, BufferFullError, ItemNotProcessedError } from '../../core/index.js';
import { plural } from '../../core/runtime/buffer-log.js';
import { logger } from '../logger.js';

const REFUSALS = [BufferClosedError, BufferFullError, ItemNotProcessedError];

let shutdowns = 0;
let caught = 0;

/**
 * Keeps a failed write from ending the process, until the returned function is called. A timer or
 * an event listener that writes after the stop has nobody to catch its error, and the hooks that
 * close the database would never run. Any other uncaught error takes its usual course.
 */
export function surviveLateWrites(): () => void {
  if (shutdowns++ === 0) process.on('uncaughtExceptionMonitor', catchIfOurs);
  return () => {
    if (--shutdowns > 0) return;
    process.off('uncaughtExceptionMonitor', catchIfOurs);
    if (caught > 1) logger.error(`Shutdown went on after ${plural(caught, 'such write')} in all.`);
    caught = 0;
  };
}

// Node tells its monitors first, and only then looks for a handler.
function catchIfOurs(error: Error): void {
  if (!REFUSALS.some((type) => error instanceof type)) return;
  try {
    // Ahead of the app's own handlers, which mostly exit.
    process.setUncaughtExceptionCaptureCallback(() => {
      process.setUncaughtExceptionCaptureCallback(null);
    });
  } catch {
    // Something else has the capture, such as `node:domain`.
    process.once('uncaughtException', () => undefined);
  }
  if (caught++ > 0) return;
  logger.error(`Shutdown goes on after a failed write that nothing caught. ${error.message}`);
}
