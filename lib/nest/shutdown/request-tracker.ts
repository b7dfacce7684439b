import type { ServerResponse } from 'node:http';
import { systemClock } from '../../flow/clock/system-clock.js';
import type { Deadline } from './deadline.js';
import { isEventStream } from './responses.js';

/**
 * Knows which requests may still write to a buffer. An open response covers middleware and guards.
 * A running handler covers a client that hung up, work after the answer, and microservices.
 */
export class RequestTracker {
  /** How many HTTP requests have come in. */
  arrivals = 0;
  /** Each open response, and whether its request has reached a handler. */
  private readonly open = new Map<ServerResponse, boolean>();
  /** Running handlers, each by its response where it has one. */
  private readonly handlers = new Set<object>();
  /** Requests whose client hung up before they reached a handler, oldest first, and when. */
  private readonly abandoned = new Map<ServerResponse, number>();
  private readonly givenUp = new WeakSet<object>();

  /** No event tells that an abandoned request is over, so one is forgotten after `patienceMs`. */
  constructor(private readonly patienceMs: number) {}

  get responses(): Iterable<ServerResponse> {
    return this.open.keys();
  }

  responseOpened(response: ServerResponse): void {
    if (this.open.has(response)) return;
    this.arrivals++;
    this.open.set(response, false);
    response.on('close', () => {
      const wasHandled = this.open.get(response);
      this.open.delete(response);
      if (wasHandled || isAnswered(response)) return;
      this.forgetAbandoned();
      this.abandoned.set(response, systemClock.now());
    });
  }

  handlerBegan(work: object): void {
    const response = work as ServerResponse;
    this.handlers.add(work);
    if (this.open.has(response)) this.open.set(response, true);
    else this.abandoned.delete(response);
  }

  handlerEnded(work: object): void {
    this.handlers.delete(work);
  }

  /**
   * Waits for the requests that have begun, not for later ones, and resolves with how many
   * outlasted the deadline. Those are not waited for again.
   */
  async settle(deadline: Deadline): Promise<number> {
    this.forgetAbandoned();
    const begun = new Set([...this.open.keys(), ...this.handlers, ...this.abandoned.keys()]);
    const running = (): object[] => [...begun].filter((work) => this.isRunning(work));
    await deadline.waitWhile(() => running().length > 0);
    const late = running();
    for (const work of late) this.givenUp.add(work);
    return late.length;
  }

  private isRunning(work: object): boolean {
    const response = work as ServerResponse;
    if (this.givenUp.has(work) || isEventStream(response)) return false;
    if (this.handlers.has(work)) return true;
    if (this.open.has(response)) return !response.writableEnded;
    return this.abandoned.has(response) && !isAnswered(response);
  }

  private forgetAbandoned(): void {
    const oldest = systemClock.now() - this.patienceMs;
    for (const [response, at] of this.abandoned) {
      if (at > oldest && !isAnswered(response)) return;
      this.abandoned.delete(response);
    }
  }
}

function isAnswered(response: ServerResponse): boolean {
  return response.writableEnded || response.headersSent;
}
