import { setMaxListeners } from 'node:events';
import type { Redis } from 'ioredis';
import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import { TransportError } from '../transport.error.js';
import { untilAborted } from '../until-aborted.js';
import type { RedisClient } from './connection-check.js';
import { toTransportError } from './redis-failure.js';

/** How long Redis may stay silent before it counts as unreachable. */
export const PATIENCE_MS = 5000;

/** The connection that a session's queues, workers and scripts share. It reconnects for ever. */
export class RedisLink {
  /** Resolves with the connection's first error, if it ever has one. */
  readonly firstFailure: Promise<TransportError>;
  private readonly closing = new AbortController();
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
  }

  get isUp(): boolean {
    return this.client.status === 'ready' && !this.closed.aborted;
  }

  /** Aborts at `close`. */
  get closed(): AbortSignal {
    return this.closing.signal;
  }

  /** Waits for a command through any outage, until `close`. Its error is safe to show. */
  async outwait<T>(command: Promise<T>): Promise<T> {
    try {
      return await untilAborted(command, this.closed);
    } catch (error) {
      throw toTransportError(this.host.buffer, error);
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
      this.host.log[isPassing ? 'warn' : 'error'](failure.code, summary);
    }
    return failure;
  }

  close(): void {
    this.closing.abort(this.unavailable('the connection to Redis was closed by stop()'));
    this.client.disconnect();
  }

  private applyHolds(): void {
    // A cluster has no one socket, and so keeps the process alive until it is closed.
    const socket = (this.client as Partial<Redis>).stream;
    if (this.holds > 0) socket?.ref();
    else socket?.unref();
  }

  private unavailable(detail: string): TransportError {
    return new TransportError('BUFFER_TRANSPORT_UNAVAILABLE', this.host.buffer, detail);
  }
}
