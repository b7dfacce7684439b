import { clearTimeout, setTimeout } from 'node:timers';
import { isMainThread } from 'node:worker_threads';
import { logger } from '../logger.js';

/** Long enough for a `main.ts` that enables the hooks after `listen()`. */
const HOOKS_CHECK_MS = 1000;

/** Warns if, soon after the boot, nothing listens for SIGTERM. The returned function cancels it. */
export function checkShutdownHooks(): () => void {
  if (!isMainThread || isUnderTestRunner()) return () => undefined;
  const timer = setTimeout(() => {
    if (process.listenerCount('SIGTERM') > signalExitListeners()) return;
    logger.warn(
      'Nothing listens for SIGTERM, so a deploy or a restart would lose what the buffers hold in ' +
        'memory. Call app.enableShutdownHooks() in main.ts.',
    );
  }, HOOKS_CHECK_MS).unref();
  return () => clearTimeout(timer);
}

export function reportLostPlace(reason: string): void {
  logger.error(
    `The buffers are not first in Nest's shutdown order: ${reason}. A database that closes in ` +
      'onModuleDestroy or beforeApplicationShutdown may close before they are drained, and their ' +
      'items would be LOST. Close it in onApplicationShutdown, and report your version of Nest ' +
      'to nestjs-partitioned-buffer.',
  );
}

/** `signal-exit`, which many packages load, listens only to end the process at once. */
function signalExitListeners(): number {
  const emitters = [
    Reflect.get(process, '__signal_exit_emitter__'),
    Reflect.get(globalThis, Symbol.for('signal-exit emitter')),
  ] as ({ count?: number } | undefined)[];
  return emitters.reduce((sum, emitter) => sum + (emitter?.count ?? 0), 0);
}

function isUnderTestRunner(): boolean {
  const { NODE_ENV, JEST_WORKER_ID, VITEST, NODE_TEST_CONTEXT } = process.env;
  if (NODE_ENV === 'test' || (JEST_WORKER_ID ?? VITEST ?? NODE_TEST_CONTEXT) !== undefined) {
    return true;
  }
  // Mocha and Jasmine set no variable.
  return 'describe' in globalThis && 'it' in globalThis;
}
