import { setMaxListeners } from 'node:events';
import type { Redis } from 'ioredis';
import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import { sleep } from '../../flow/clock/sleep.js';
import { repeat } from '../repeat.js';
import type { TransportError } from '../transport.error.js';
import { untilAborted } from '../until-aborted.js';
import type { RedisClient } from './connection-check.js';
import { FailoverWatch } from './failover-watch.js';
import { toTransportError, unavailable } from './redis-failure.js';
import { PATIENCE_S, SilenceCheck } from './silence-check.js';

export const PATIENCE_MS = PATIENCE_S * 1000;

/** The connection that a session's queues, workers and scripts share. It reconnects for ever. */
export class RedisLink {
  /** Resolves with the connection's first error, if it ever has one. */
  readonly firstFailure: Promise<TransportError>;
  private readonly closing = new AbortController();
  private readonly failover: FailoverWatch;
  private holds = 0;

  constructor(
    readonly client: RedisClient,
    private readonly host: AdapterHost,
  ) {
    setMaxListeners(0, this.closing.signal);
    // BullMQ listens once for each queue and worker, and raises the limit by too little.
    client.setMaxListeners(client.getMaxListeners() + 2 * host.partitions);
    this.firstFailure = new Promise((resolve) => {
      client.on('error', (error) => resolve(this.report(error)));
    });
    client.on('ready', () => this.applyHolds());

    this.failover = new FailoverWatch(client.options, () => this.followFailover());
    this.failover.check();
    const silence = new SilenceCheck(client);
    this.everySecond(() => {
      this.failover.check();
      if (!silence.check()) return;
      this.report(this.unavailable('Redis has stopped answering, so the connection is replaced'));
    });
  }

  get isUp(): boolean {
    return this.client.status === 'ready' && !this.closed.aborted;
  }

  /** Whether Sentinels are replacing the primary, so that a job added now might be lost. */
  get isFailingOver(): boolean {
    return this.failover.isUnderWay;
  }

  /** Aborts at `close`. */
  get closed(): AbortSignal {
    return this.closing.signal;
  }

  /** Repeats `work` until `close`, without keeping the process alive. */
  everySecond(work: () => unknown): void {
    void repeat(this.host.clock, 1000, this.closed, work);
  }

  /** Waits for a command through any outage, until `close`. Its error is safe to show. */
  async outwait<T>(command: Promise<T>): Promise<T> {
    try {
      return await untilAborted(command, this.closed);
    } catch (error) {
      throw toTransportError(this.host.buffer, error);
    }
  }

  /** Runs a Lua script, as `outwait` does a command. */
  script(
    lua: string,
    keys: readonly string[],
    args: readonly (string | number)[] = [],
  ): Promise<unknown> {
    return this.outwait(this.client.eval(lua, keys.length, ...keys, ...args));
  }

  /** Keeps trying while Redis refuses, as when it is out of memory, until `signal` aborts. */
  async insist<T>(command: () => Promise<T>, signal: AbortSignal): Promise<T> {
    for (;;) {
      signal.throwIfAborted();
      try {
        return await command();
      } catch (error) {
        this.report(error);
        await sleep(this.host.clock, 1000, signal);
      }
    }
  }

  /** Runs a command for a caller who should hear of an outage, not wait it out. */
  async ask<T>(command: () => Promise<T>): Promise<T> {
    this.closed.throwIfAborted();
    if (!this.isUp) throw this.unavailable('Redis is not connected');
    return this.impatiently(this.outwait(command()));
  }

  /** Settles as `work` does, unless Redis keeps it waiting for too long. */
  impatiently<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const timer = this.host.clock.setTimer(
        () => reject(this.unavailable(`Redis gave no answer in ${PATIENCE_MS} ms`)),
        PATIENCE_MS,
      );
      void work.then(resolve, reject).finally(() => timer.cancel());
    });
  }

  /** Keeps the process alive until `work` settles. An idle link does not, so a script can end. */
  async hold<T>(work: Promise<T>): Promise<T> {
    this.holds++;
    this.applyHolds();
    try {
      return await work;
    } finally {
      this.holds--;
      this.applyHolds();
    }
  }

  /** Logs a failure, and returns it in the form that users may see. */
  report(error: unknown): TransportError {
    const failure = toTransportError(this.host.buffer, error);
    if (!this.closed.aborted) {
      const isPassing = failure.code === 'BUFFER_TRANSPORT_UNAVAILABLE';
      const summary = (): string => `${failure.detail}. Batches wait meanwhile.`;
      // A topic for each cause, so that the first of an outage does not hide the others.
      const topic = isPassing ? failure.detail : failure.code;
      this.host.log[isPassing ? 'warn' : 'error'](topic, summary);
    }
    return failure;
  }

  close(): void {
    this.closing.abort(this.unavailable('the connection to Redis was closed by stop()'));
    this.failover.close();
    this.client.disconnect();
  }

  /** The workers' own connections only wake them, and follow when the old primary closes them. */
  private followFailover(): void {
    this.report(this.unavailable('Sentinel names a new primary, so the connection is replaced'));
    this.socket?.destroy();
  }

  private applyHolds(): void {
    if (this.holds > 0) this.socket?.ref();
    else this.socket?.unref();
  }

  /** A cluster has no one socket, and so keeps the process alive until it is closed. */
  private get socket(): Redis['stream'] | undefined {
    return (this.client as Partial<Redis>).stream;
  }

  private unavailable(detail: string): TransportError {
    return unavailable(this.host.buffer, detail);
  }
}
