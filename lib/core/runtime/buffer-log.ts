import type { Clock } from '../../flow/clock/clock.js';
import { label } from '../model/errors/errors.js';
import type { Log, Summary } from '../model/ports/adapter-host.js';
import { unwatchExit, watchExit } from './exit-watch.js';

/** Where a buffer writes its warnings and errors. `console` and Nest's `Logger` both fit. */
export interface BufferLogger {
  warn(message: string): unknown;
  error(message: string): unknown;
}

interface Topic {
  readonly level: keyof BufferLogger;
  summary: Summary;
  unreported: number;
  quietUntil: number;
}

const QUIET_MS = 10_000;

/**
 * Logs each topic at most once in ten seconds, and sums what happens in between into the next
 * line. It keeps no timer: its owner calls `reportDue` as work ends and `reportAll` at a stop,
 * and what is left is reported as the process exits.
 */
export class BufferLog implements Log {
  private readonly topics = new Map<string, Topic>();
  private readonly behind = new Set<Topic>();
  private readonly onExit = (): void => this.reportAll();

  constructor(
    private readonly buffer: string,
    private readonly logger: BufferLogger,
    private readonly clock: Clock,
  ) {}

  warn(topic: string, summary: Summary, count = 1): void {
    this.add('warn', topic, summary, count);
  }

  error(topic: string, summary: Summary, count = 1): void {
    this.add('error', topic, summary, count);
  }

  reportDue(): void {
    for (const topic of this.behind) if (this.clock.now() >= topic.quietUntil) this.report(topic);
  }

  reportAll(): void {
    for (const topic of [...this.behind]) this.report(topic);
  }

  private add(level: keyof BufferLogger, name: string, summary: Summary, count: number): void {
    let topic = this.topics.get(name);
    if (topic === undefined) {
      topic = { level, summary, unreported: 0, quietUntil: -Infinity };
      this.topics.set(name, topic);
    }
    topic.summary = summary;
    topic.unreported += count;
    if (this.clock.now() >= topic.quietUntil) {
      this.report(topic);
    } else if (topic.unreported === count) {
      this.behind.add(topic);
      watchExit(this.onExit);
    }
  }

  private report(topic: Topic): void {
    const message = `${label(this.buffer)}: ${topic.summary(topic.unreported)}`;
    topic.unreported = 0;
    if (this.behind.delete(topic) && this.behind.size === 0) unwatchExit(this.onExit);
    topic.quietUntil = this.clock.now() + QUIET_MS;
    try {
      Promise.resolve(this.logger[topic.level](message)).catch(() => undefined);
    } catch {
      // A logger that fails has nowhere to be reported.
    }
  }
}

/** `1 item`, `2 items`. */
export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
