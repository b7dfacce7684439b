import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import { sleep } from '../../flow/clock/sleep.js';
import type { Surveyor } from '../redis/surveyor.js';
import { untilAborted } from '../until-aborted.js';

const POLL_MS = 50;

interface Waiter {
  admit(): void;
  refuse(error: unknown): void;
}

/** Lets adds through, first come first served, once a fresh survey shows agreement and room. */
export class BacklogGate {
  private readonly waiters = new Set<Waiter>();
  /** Adds that were let through and have no answer yet, so that a survey may miss them. */
  private adding = 0;
  private isPolling = false;

  constructor(
    private readonly surveyor: Surveyor,
    private readonly maxBacklog: number,
    private readonly host: AdapterHost,
    private readonly closed: AbortSignal,
  ) {}

  async pass(add: () => Promise<void>, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    let waiter!: Waiter;
    const added = new Promise<void>((resolve, refuse) => {
      waiter = { admit: () => resolve(this.count(add)), refuse };
    });
    this.waiters.add(waiter);
    if (!this.isPolling) void this.poll();
    try {
      await untilAborted(added, signal);
    } finally {
      this.waiters.delete(waiter);
    }
  }

  private async count(add: () => Promise<void>): Promise<void> {
    this.adding++;
    try {
      await add();
      this.surveyor.backlog++;
    } finally {
      this.adding--;
    }
  }

  private async poll(): Promise<void> {
    this.isPolling = true;
    while (this.waiters.size > 0) {
      const unseen = this.adding;
      try {
        await this.surveyor.refresh();
      } catch (error) {
        for (const waiter of this.waiters) waiter.refuse(error);
        this.waiters.clear();
        break;
      }
      this.admit(this.maxBacklog - this.surveyor.backlog - unseen);
      if (this.waiters.size === 0) break;
      if (this.surveyor.backlog >= this.maxBacklog) this.warn();
      await sleep(this.host.clock, POLL_MS, this.closed);
    }
    this.isPolling = false;
  }

  private admit(room: number): void {
    for (const waiter of this.waiters) {
      if (room-- <= 0) return;
      this.waiters.delete(waiter);
      waiter.admit();
    }
  }

  private warn(): void {
    const { parked } = this.surveyor;
    const advice = parked > 0 ? ` Dead letters count too (${parked}): redrive or clear them.` : '';
    this.host.log.warn(
      'backlog',
      () => `Redis holds maxBacklog (${this.maxBacklog}) batches, so new ones wait here.${advice}`,
    );
  }
}
