import type { RedisClient } from '../redis/connection-check.js';
import { nameFailure } from '../redis/redis-failure.js';
import { SilenceCheck } from '../redis/silence-check.js';

/** An ordinary reconnection is over before this many checks have seen it. */
const DOWN_CHECKS = 2;

/** The connection that BullMQ opens for a worker to wait on. */
export class WorkerConnection {
  private silence: SilenceCheck | undefined;
  private checksDown = 0;
  private failure: string | undefined;

  constructor(private readonly blockingS: number) {}

  /** Why it is down, if it is. */
  get trouble(): string | undefined {
    return this.checksDown < DOWN_CHECKS ? undefined : (this.failure ?? 'Redis gives no answer');
  }

  /** Runs `makeWorker`, and keeps the copy that it makes of `client`. No public member has it. */
  capture<W>(client: RedisClient, makeWorker: () => W): W {
    const duplicate = client.duplicate.bind(client) as (...args: unknown[]) => RedisClient;
    Object.assign(client, { duplicate: (...args: unknown[]) => this.watch(duplicate(...args)) });
    try {
      return makeWorker();
    } finally {
      Reflect.deleteProperty(client, 'duplicate');
    }
  }

  /** To be called once a second. */
  check(): void {
    if (this.silence === undefined) return;
    this.silence.check();
    this.checksDown = this.silence.client.status === 'ready' ? 0 : this.checksDown + 1;
  }

  private watch(copy: RedisClient): RedisClient {
    this.silence = new SilenceCheck(copy, this.blockingS);
    copy.on('error', (error) => (this.failure = nameFailure(error)));
    copy.on('ready', () => {
      this.failure = undefined;
      this.checksDown = 0;
    });
    return copy;
  }
}
