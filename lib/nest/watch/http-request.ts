import type { ServerResponse } from 'node:http';
import { systemClock } from '../../flow/clock/system-clock.js';

const EVENT_STREAM = /content-type\W+text\/event-stream/i;
/** How long a request whose client has gone gets to come out of the middleware. */
const MIDDLEWARE_MS = 2000;

/** One HTTP request, from its arrival until nothing more can come of it. */
export class HttpRequest {
  /** A route is Nest's whole way from the guards to the answer. */
  route: 'notReached' | 'running' | 'over' = 'notReached';
  /** When its response closed, if the request went on after that. */
  abandonedAt: number | undefined = undefined;
  isClosed = false;
  /** Whether it arrived after the shutdown's present wait began. */
  isLater = false;
  /** What `writeHead` was given, which Node's `getHeader` may not know. */
  head: unknown[] | undefined = undefined;
  private isStream: boolean | undefined = undefined;

  constructor(readonly response: ServerResponse) {}

  /** One that is closed and has no answer may still be in a middleware. */
  get isOver(): boolean {
    if (!this.isClosed || this.route === 'running') return false;
    return this.route === 'over' || this.response.writableEnded || this.response.headersSent;
  }

  /** Static files, proxies and Fastify's body parser give no sign when they drop such a request. */
  get seemsDropped(): boolean {
    if (this.route !== 'notReached' || this.abandonedAt === undefined) return false;
    return systemClock.now() - this.abandonedAt > MIDDLEWARE_MS;
  }

  /** Whether its response has begun as server-sent events. */
  get isEventStream(): boolean {
    const { response, head } = this;
    if (!response.headersSent) return false;
    return (this.isStream ??= EVENT_STREAM.test(
      JSON.stringify(['content-type', response.getHeader('content-type'), head], textOfBigInt),
    ));
  }

  /** A long poll of socket.io waits for a message to send, so it has no work to finish. */
  get isIdlePoll(): boolean {
    const { method, url = '' } = this.response.req;
    return method === 'GET' && this.route === 'notReached' && /[?&]EIO=\d/.test(url);
  }
}

function textOfBigInt(_key: string, value: unknown): unknown {
  return typeof value === 'bigint' ? String(value) : value;
}
