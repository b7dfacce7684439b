import type { ServerResponse } from 'node:http';
import { clearInterval, setInterval, setTimeout } from 'node:timers';
import { plural } from '../../core/runtime/buffer-log.js';
import { systemClock } from '../../flow/clock/system-clock.js';
import { logger } from '../logger.js';
import type { RootSettings } from '../module/root-options.js';
import type { HttpRequest } from '../watch/http-request.js';
import type { HttpRequests } from '../watch/http-requests.js';
import { closeConnectionAfter } from './http-connections.js';

const SWEEP_MS = 50;
/** How long the client of a cut stream gets to read the rest of it. */
const LAST_READ_MS = 500;
/** No grace lasts beyond this share of the deadline, so that a cut stream can still write. */
const LATEST_CUT = 2 / 3;

type Settings = Pick<RootSettings, 'streamGraceMs' | 'endStreamsOnShutdown' | 'shutdownTimeoutMs'>;

/** Gives each event stream its grace, from construction or its later arrival, and then cuts it. */
export class EventStreams {
  /** The grace of a stream that is open when the shutdown begins. */
  readonly graceMs: number;
  private readonly startedAt = systemClock.now();
  private readonly graceEnds = new WeakMap<HttpRequest, number>();
  private readonly pastGrace = new WeakSet<HttpRequest>();
  private readonly timer: NodeJS.Timeout;
  private sweeps = 0;
  private cuts = 0;
  private cutsLogged = 0;

  constructor(
    private readonly requests: Pick<HttpRequests, 'listOpen'>,
    private readonly settings: Settings,
  ) {
    this.graceMs = this.graceEnd(0);
    // No event tells that a response has become a stream.
    this.timer = setInterval(() => this.sweep(), SWEEP_MS).unref();
    for (const request of requests.listOpen()) this.graceEnds.set(request, this.graceMs);
  }

  /** Whether it is an open stream that may still end by itself. */
  isInGrace(request: HttpRequest): boolean {
    return !request.isClosed && request.isEventStream && !this.pastGrace.has(request);
  }

  /** Whether it is a stream that has had its grace, and is not cut. */
  isLeftOpen(request: HttpRequest): boolean {
    return !this.settings.endStreamsOnShutdown && !request.isClosed && this.pastGrace.has(request);
  }

  close(): void {
    clearInterval(this.timer);
    this.logCuts();
  }

  private graceEnd(arrivalMs: number): number {
    const { streamGraceMs, shutdownTimeoutMs } = this.settings;
    return Math.min(arrivalMs + streamGraceMs, shutdownTimeoutMs * LATEST_CUT);
  }

  private sweep(): void {
    // Counted as well as timed, so that a grace ends under a test runner's frozen clock.
    const elapsedMs = Math.max(systemClock.now() - this.startedAt, ++this.sweeps * SWEEP_MS);
    for (const request of this.requests.listOpen()) {
      const endMs = this.graceEnds.get(request) ?? this.graceEnd(elapsedMs);
      this.graceEnds.set(request, endMs);
      if (elapsedMs < endMs || !this.isInGrace(request)) continue;
      this.pastGrace.add(request);
      if (this.settings.endStreamsOnShutdown) this.cut(request.response);
    }
    // Clients reconnect, so what is cut after the first time is summed up at the end.
    if (this.cutsLogged === 0) this.logCuts();
  }

  private cut(response: ServerResponse): void {
    setTimeout(() => response.destroy(), LAST_READ_MS).unref();
    if (response.writableEnded) return;
    this.cuts++;
    // Its writer learns of the end only when the connection closes, and may write until then.
    response.on('error', () => undefined);
    closeConnectionAfter(response);
    response.end();
  }

  private logCuts(): void {
    const count = this.cuts - this.cutsLogged;
    if (count === 0) return;
    this.cutsLogged = this.cuts;
    logger.log(
      `Shutdown cut ${plural(count, 'event stream')} that had not ended within ` +
        `${Math.round(this.graceMs)} ms (streamGraceMs).`,
    );
  }
}
