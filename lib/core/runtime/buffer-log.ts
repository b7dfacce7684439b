import type { Clock } from '../../flow/clock/clock.js';
import { label } from '../model/errors/errors.js';
import type { Log, Summary } from '../model/ports/adapter-host.js';
import {
  describeMessages,
  describeOrigin,
  describeOwnMessages,
  hidesMessage,
} from './describe-error.js';
import { beforeExit, exit, Watcher } from './exit-watch.js';

/** Where a buffer writes its warnings and errors. `console` and Nest's `Logger` both fit. */
export interface BufferLogger {
  warn(message: string): unknown;
  error(message: string): unknown;
}

/** What has happened under one topic since its last line. */
interface Tally {
  readonly level: keyof BufferLogger;
  /** Worded at once, since a summary may refer to an error, and that to a whole batch. */
  line: string;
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
  private readonly tallies = new Map<string, Tally>();
  private readonly behind = new Set<Tally>();
  private readonly warned = new Set<string>();
  private readonly atScriptEnd = new Watcher(() => this.reportAll());
  private readonly atExit = new Watcher(() => this.reportAll());

  constructor(
    private readonly buffer: string,
    private readonly logger: BufferLogger,
    private readonly clock: Clock,
    public logsMessages = false,
  ) {}

  warn(topic: string, summary: Summary, count = 1): void {
    this.add('warn', topic, summary, count);
  }

  error(topic: string, summary: Summary, count = 1): void {
    this.add('error', topic, summary, count);
  }

  /** Advice that is given once in a buffer's life. */
  warnOnce(topic: string, line: () => string): void {
    if (this.warned.has(topic)) return;
    this.warned.add(topic);
    this.warn(topic, line);
  }

  /** The end of a line about a user's error: where it was thrown, and its message if allowed. */
  detailsOf(error: unknown): string {
    const isHidden = !this.logsMessages && hidesMessage(error);
    const hint = ' Set logErrorMessages: true to log its message, which may quote items.';
    return describeOrigin(error) + this.messageOf(error) + (isHidden ? hint : '');
  }

  /** A sentence with the error's message, or ''. Without `logErrorMessages`, only one of ours. */
  messageOf(error: unknown): string {
    const messages = this.logsMessages ? describeMessages(error) : describeOwnMessages(error);
    return messages === '' ? '' : ` Its message: ${messages}.`;
  }

  reportDue(): void {
    for (const tally of this.behind) if (this.clock.now() >= tally.quietUntil) this.report(tally);
  }

  reportAll(): void {
    for (const tally of [...this.behind]) this.report(tally);
  }

  private add(level: keyof BufferLogger, topic: string, summary: Summary, count: number): void {
    let tally = this.tallies.get(topic);
    if (tally === undefined) {
      tally = { level, line: '', unreported: 0, quietUntil: -Infinity };
      this.tallies.set(topic, tally);
    }
    tally.unreported += count;
    tally.line = summary(tally.unreported);
    if (this.clock.now() >= tally.quietUntil) {
      this.report(tally);
    } else if (tally.unreported === count) {
      this.behind.add(tally);
      this.watchExit(true);
    }
  }

  private watchExit(isWatching: boolean): void {
    beforeExit.set(this.atScriptEnd, isWatching);
    exit.set(this.atExit, isWatching);
  }

  private report(tally: Tally): void {
    const message = `${label(this.buffer)}: ${tally.line}`;
    tally.unreported = 0;
    if (this.behind.delete(tally) && this.behind.size === 0) this.watchExit(false);
    tally.quietUntil = this.clock.now() + QUIET_MS;
    try {
      Promise.resolve(this.logger[tally.level](message)).catch(() => undefined);
    } catch {
      // A logger that fails has nowhere to be reported.
    }
  }
}

/** `1 item`, `2 items`. */
export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
