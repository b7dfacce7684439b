import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { HttpAdapterHost } from '@nestjs/core';
import { POLL_MS } from './deadline.js';
import type { RequestTracker } from './request-tracker.js';
import { closeConnectionAfter, endStream, isEventStream } from './responses.js';

interface Fastify {
  addHook(
    name: 'onRequest',
    hook: (
      request: { raw: IncomingMessage },
      reply: { raw: ServerResponse },
      done: () => void,
    ) => void,
  ): unknown;
}

// How long the client of an ended stream gets to read the rest of it.
const STREAM_GRACE_MS = 500;

/**
 * The app's HTTP server, where it has one. Its close waits for every connection, so a stream or a
 * busy keep-alive client would hold the shutdown for ever, and the last hook would never run.
 */
export class HttpConnections {
  private isReleasing = false;
  private streamSweep: NodeJS.Timeout | undefined;

  constructor(
    private readonly host: HttpAdapterHost,
    private readonly tracker: RequestTracker,
  ) {}

  watch(): void {
    const adapter = this.host.httpAdapter as HttpAdapterHost['httpAdapter'] | undefined;
    const server = adapter?.getHttpServer() as Partial<Server> | undefined;
    server?.prependListener?.('request', (_: unknown, response: ServerResponse) => {
      this.admit(response);
    });
    if (adapter?.getType() === 'fastify') this.watchFastify(adapter.getInstance<Fastify>());
  }

  /** From now on, lets no connection stay open longer than its request needs. */
  release(endStreams: boolean): void {
    this.isReleasing = true;
    for (const response of this.tracker.responses) closeConnectionAfter(response);
    if (!endStreams) return;
    this.endStreams();
    // No event tells that a response has become a stream, and clients reconnect.
    this.streamSweep = setInterval(() => this.endStreams(), 5 * POLL_MS).unref();
  }

  close(): void {
    clearInterval(this.streamSweep);
  }

  // For each further address of `localhost`, Fastify has a server that Nest does not show.
  private watchFastify(fastify: Fastify): void {
    try {
      fastify.addHook('onRequest', ({ raw: { socket } }, reply, done) => {
        if (socket instanceof Socket) this.admit(reply.raw);
        done();
      });
    } catch {
      // An instance that is already started takes no hooks; its main server is watched anyway.
    }
  }

  private admit(response: ServerResponse): void {
    this.tracker.responseOpened(response);
    if (this.isReleasing) closeConnectionAfter(response);
  }

  private endStreams(): void {
    for (const response of this.tracker.responses) {
      if (response.writableEnded || !isEventStream(response)) continue;
      endStream(response);
      setTimeout(() => response.destroy(), STREAM_GRACE_MS).unref();
    }
  }
}
