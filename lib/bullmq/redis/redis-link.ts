import { setMaxListeners } from 'node:events';
import type { Socket } from 'node:net';
import type { Cluster, RedisOptions, SentinelAddress } from 'ioredis';
import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import { backgroundClock } from '../../core/runtime/detached.js';
import { sleep } from '../../flow/clock/sleep.js';
import { Redis } from '../peers.js';
import { toTransportError, type TransportError, unavailable } from '../transport.error.js';
import type { RedisClient } from './connection.js';

/** How many seconds Redis may leave a command unanswered before it counts as unreachable. */
export const PATIENCE_S = 5;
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
    const clock = backgroundClock(this.host.clock);
    const repeat = async (): Promise<void> => {
      await sleep(clock, 1000, this.closed);
      if (this.closed.aborted) return;
      await work();
      void repeat();
    };
    void repeat();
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

const MAX_PATIENCE_S = 320;
/** More unanswered bytes than this may simply still be on their way. */
const LARGE_UPLOAD = 256 * 1024;

/** What was last seen of a socket. */
interface Pulse {
  read: number;
  written: number;
  /** What had been written by the check before the last answer. */
  answered: number;
  silentChecks: number;
}

/** The connections of a client: its own, or those to a cluster's nodes. */
function nodesOf(client: RedisClient): Redis[] {
  return client.isCluster ? (client as Cluster).nodes() : [client as Redis];
}

/**
 * Closes the sockets of a client that Redis has stopped answering, so that ioredis reconnects and
 * sends its commands again. It counts checks and not time: ioredis's `socketTimeout` would also
 * blame Redis for a blocked event loop, or for a large job on a slow network.
 */
export class SilenceCheck {
  private readonly pulses = new WeakMap<Socket, Pulse>();
  private patienceS = PATIENCE_S;

  constructor(
    readonly client: RedisClient,
    /** How long this client's commands block in Redis by design. */
    private readonly blockingS = 0,
  ) {}

  /** To be called once a second. True if it closed a socket. */
  check(): boolean {
    return nodesOf(this.client).filter((node) => this.closeIfSilent(node)).length > 0;
  }

  private closeIfSilent({ stream, status, commandQueue }: Redis): boolean {
    if (status !== 'ready' && status !== 'connect') return false;
    const pulse = this.pulses.get(stream) ?? { read: 0, written: 0, answered: 0, silentChecks: 0 };
    this.pulses.set(stream, pulse);

    const isIdle = commandQueue.length === 0;
    const isSilent = !isIdle && stream.bytesRead === pulse.read;
    pulse.silentChecks = isSilent ? pulse.silentChecks + 1 : 0;
    if (!isSilent) pulse.answered = pulse.written;
    pulse.read = stream.bytesRead;
    pulse.written = stream.bytesWritten;
    if (isIdle && status === 'ready') this.patienceS = PATIENCE_S;

    const limit = status === 'ready' ? this.patienceS + this.blockingS : PATIENCE_S;
    if (pulse.silentChecks < limit) return false;
    if (pulse.written - pulse.answered > LARGE_UPLOAD) {
      this.patienceS = Math.min(2 * this.patienceS, MAX_PATIENCE_S);
    }
    stream.destroy();
    return true;
  }
}

const BEGUN = '+try-failover';
/** From here on, the Sentinel that leads the failover names the new primary. */
const PROMOTED = '+promoted-slave';
const SWITCHED = '+switch-master';

/** A failover that has not ended after this many checks holds up no more sends. */
const MAX_HOLD_CHECKS = 5;

/**
 * Hears from the Sentinels of a failover. After a planned one the old primary confirms writes for
 * ten seconds more, and then forgets them. ioredis's `failoverDetector` learns of it a second
 * later than this, and has connections that would keep a finished script alive.
 */
class FailoverWatch {
  private readonly listeners = new Map<Partial<SentinelAddress>, Redis>();
  private holdChecks = 0;

  constructor(
    private readonly options: RedisOptions,
    private readonly onNewPrimary: () => void,
  ) {}

  /** While true, what the present primary confirms may not reach the next one. */
  get isUnderWay(): boolean {
    return this.holdChecks > 0;
  }

  /** To be called at the start, and then once a second. */
  check(): void {
    if (this.holdChecks > 0) this.holdChecks--;
    for (const address of this.options.sentinels ?? []) {
      const status = this.listeners.get(address)?.status ?? 'end';
      if (status === 'end') this.listeners.set(address, this.listen(address));
    }
  }

  close(): void {
    for (const listener of this.listeners.values()) listener.disconnect();
  }

  private listen({ host, port = 26379, family }: Partial<SentinelAddress>): Redis {
    const { options } = this;
    const listener = new Redis({
      host,
      port,
      family: family ?? options.family,
      username: options.sentinelUsername,
      password: options.sentinelPassword,
      tls: options.sentinelTLS,
      enableReadyCheck: false,
      disconnectTimeout: 0,
      // Its timer would keep the process alive, so `check` reconnects instead.
      retryStrategy: null,
    });
    listener
      .on('error', () => undefined)
      .on('connect', () => listener.stream.unref())
      .on('message', (channel: string, message: string) => this.hear(channel, message));
    listener.subscribe(BEGUN, PROMOTED, SWITCHED).catch(() => listener.disconnect());
    return listener;
  }

  private hear(channel: string, message: string): void {
    // Each message ends with the primary's name and address; that of a switch, with two addresses.
    const name = message.split(' ').at(channel === SWITCHED ? -5 : -3);
    if (name !== this.options.name) return;
    if (channel === BEGUN) this.holdChecks = MAX_HOLD_CHECKS;
    else this.onNewPrimary();
    if (channel === SWITCHED) this.holdChecks = 0;
  }
}

/** Settles as `work` does, or rejects with the reason of `signal`, and then leaves `work` be. */
export function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason as Error);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort, { once: true });
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}
