import { randomUUID } from 'node:crypto';
import type { Clock } from '../../flow/clock/clock.js';
import { systemClock } from '../../flow/clock/system-clock.js';
import { callback, clock, flag, implementing, text } from '../../flow/options/checks.js';
import { label } from '../model/errors/errors.js';
import { BufferLog, type BufferLogger } from './buffer-log.js';
import { detachedClock } from './detached.js';
import { Drain } from './drain.js';
import { EventHub } from './event-hub.js';
import { Scheduler } from './scheduler.js';

/** The options that all five kinds of buffer take. */
export interface CommonOptions {
  /** Names the buffer in errors, logs and events. Default `'default'`. */
  name?: string;
  /** Default `console`; under Nest, its `Logger`. */
  logger?: BufferLogger;
  /** Adds the messages of errors to the log. They may quote items. Default false. */
  logErrorMessages?: boolean;
  /** Replaces Node's timers, for tests. */
  clock?: Clock;
  /** Replaces `Math.random`, for tests. */
  random?: () => number;
}

/** `Symbol.asyncDispose`, which a test runner's sandbox on Node 20 lacks, by Node's own fallback. */
export const asyncDispose: typeof Symbol.asyncDispose =
  Symbol.asyncDispose ?? Symbol.for('nodejs.asyncDispose');

export const DEFAULT_NAME = 'default';

export const commonChecks = {
  name: text,
  logger: implementing<BufferLogger>('a logger with warn and error', 'warn', 'error'),
  logErrorMessages: flag,
  clock,
  random: callback<() => number>(),
};

/** How a message about options that are not yet checked opens. */
export function ownerOf(options: unknown): string {
  const name = (options as CommonOptions | null | undefined)?.name;
  return label(typeof name === 'string' ? name : DEFAULT_NAME);
}

/** A buffer's ties to the world: its name, time, chance, log, events and shutdown. */
export class Runtime {
  readonly name: string;
  readonly clock: Clock;
  readonly random: () => number;
  readonly log: BufferLog;
  readonly events: EventHub;
  readonly scheduler: Scheduler;
  readonly drain: Drain;
  private readonly idPrefix = `${randomUUID()}-`;
  private ids = 0;

  constructor(options: CommonOptions) {
    this.name = options.name ?? DEFAULT_NAME;
    this.clock = detachedClock(options.clock ?? systemClock);
    this.random = options.random ? guarded(options.random) : Math.random;
    this.log = new BufferLog(
      this.name,
      options.logger ?? console,
      this.clock,
      options.logErrorMessages,
    );
    this.events = new EventHub(this.name, this.log);
    this.scheduler = new Scheduler(this.clock);
    this.drain = new Drain(this.clock);
  }

  /** An id for a batch, which no other process gives. */
  nextId(): string {
    return this.idPrefix + ++this.ids;
  }
}

/** Chance only spreads work and waits, so one that fails must not stop a lane. */
function guarded(random: () => number): () => number {
  return () => {
    try {
      const value = random();
      return value >= 0 && value <= 1 ? value : Math.random();
    } catch {
      return Math.random();
    }
  };
}
