import type { RedisOptions, SentinelAddress } from 'ioredis';
import { Redis } from '../peers.js';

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
export class FailoverWatch {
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
