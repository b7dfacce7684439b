import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import { sleep } from '../../flow/clock/sleep.js';
import type { RedisLink } from '../redis/redis-link.js';
import type { Surveyor } from '../redis/surveyor.js';
import { untilAborted } from '../until-aborted.js';
import { hasMemoryFor } from './memory-room.js';

const POLL_MS = 50;

interface Waiter {
  readonly bytes: number;
  admit(): void;
  refuse(error: unknown): void;
}

/** Lets adds through, first come first served, once a fresh survey shows agreement and room. */
export class BacklogGate {
  private readonly waiters = new Set<Waiter>();
  /** Adds that were let through and have no answer yet, so that a survey may miss them. */
  private adding = 0;
  private addingBytes = 0;
  private isPolling = false;

  constructor(
    private readonly surveyor: Surveyor,
    private readonly maxBacklog: number,
    private readonly host: AdapterHost,
    private readonly link: Pick<RedisLink, 'closed' | 'isFailingOver'>,
  ) {}

  async pass(bytes: number, add: () => Promise<void>, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    let waiter!: Waiter;
    const added = new Promise<void>((resolve, refuse) => {
      waiter = { bytes, admit: () => resolve(this.count(bytes, add)), refuse };
    });
    this.waiters.add(waiter);
    if (!this.isPolling) void this.poll();
    try {
      await untilAborted(added, signal);
    } finally {
      this.waiters.delete(waiter);
    }
  }

  private async count(bytes: number, add: () => Promise<void>): Promise<void> {
    this.adding++;
    this.addingBytes += bytes;
    try {
      await this.surveyor.count(add);
    } finally {
      this.adding--;
      this.addingBytes -= bytes;
    }
  }

  private async poll(): Promise<void> {
    this.isPolling = true;
    while (this.waiters.size > 0) {
      const { adding, addingBytes } = this;
      try {
        await this.surveyor.refresh();
      } catch (error) {
        for (const waiter of this.waiters) waiter.refuse(error);
        this.waiters.clear();
        break;
      }
      if (!this.link.isFailingOver) this.admit(adding, addingBytes);
      if (this.waiters.size === 0) break;
      await sleep(this.host.clock, POLL_MS, this.link.closed);
    }
    this.isPolling = false;
  }

  /** `unseen` adds, of `unseenBytes` together, may be missing from the survey. */
  private admit(unseen: number, unseenBytes: number): void {
    const { backlog, memory } = this.surveyor;
    if (backlog >= this.maxBacklog) {
      return this.warn('backlog', `Redis holds maxBacklog (${this.maxBacklog}) batches`);
    }
    for (const waiter of this.waiters) {
      if (backlog + unseen++ >= this.maxBacklog) return;
      unseenBytes += waiter.bytes;
      if (!hasMemoryFor(memory, backlog, waiter.bytes, unseenBytes)) {
        return this.warn('memory', 'Redis is too near its maxmemory for more batches');
      }
      this.waiters.delete(waiter);
      waiter.admit();
    }
  }

  private warn(topic: string, cause: string): void {
    const { parked } = this.surveyor;
    const advice = parked > 0 ? ` Dead letters count too (${parked}): redrive or clear them.` : '';
    this.host.log.warn(topic, () => `${cause}, so new ones wait here.${advice}`);
  }
}
