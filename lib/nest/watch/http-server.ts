import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Http2Session } from 'node:http2';
import { Socket } from 'node:net';
import { isPromise } from 'node:util/types';
import { RequestMethod } from '@nestjs/common';
import type { AbstractHttpAdapter } from '@nestjs/core';
import type { HttpRequests } from './http-requests.js';
import type { RunningWork } from './running-work.js';

type Reply = ServerResponse & { raw?: ServerResponse };
type Route = (this: unknown, request: unknown, reply: Reply, next: unknown) => unknown;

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

/** The adapter's methods that add a route. */
const VERBS = Object.values(RequestMethod).flatMap((name) =>
  typeof name === 'string' ? name.toLowerCase() : [],
);

/**
 * Shows the app's HTTP server to `HttpRequests`. It uses no global interceptor or guard: either
 * slows every route, and an interceptor changes the answers of `@Sse()` routes.
 */
export class HttpServerWatch {
  /** The open HTTP/2 connections. */
  readonly sessions = new Set<Http2Session>();
  /** The open connections. With TLS each is here twice, as it is before and after the handshake. */
  readonly sockets = new Set<Socket>();
  private readonly undos: (() => void)[] = [];

  constructor(
    private readonly requests: HttpRequests,
    private readonly work: RunningWork,
  ) {}

  /** Call it before Nest adds the app's routes. */
  watch(adapter: AbstractHttpAdapter): void {
    const server = adapter.getHttpServer() as Partial<Server> | undefined;
    server?.prependListener?.('request', (_: unknown, response: ServerResponse) => {
      this.requests.admit(response);
    });
    server?.on?.('session', (session: Http2Session) => {
      this.sessions.add(session.once('close', () => this.sessions.delete(session)));
    });
    for (const event of ['connection', 'secureConnection']) {
      server?.on?.(event, (socket: Socket) => {
        this.sockets.add(socket.once('close', () => this.sockets.delete(socket)));
      });
    }
    if (adapter.getType() === 'fastify') this.watchFastify(adapter.getInstance<Fastify>());
    for (const verb of VERBS) this.watchRoutes(adapter, verb);
  }

  /** Leaves the adapter as it was, once Nest has added the routes. */
  restoreAdapter(): void {
    for (const undo of this.undos.splice(0)) undo();
  }

  // For each further address of `localhost`, Fastify has a server that Nest does not show.
  private watchFastify(fastify: Fastify): void {
    try {
      fastify.addHook('onRequest', ({ raw: { socket } }, reply, done) => {
        if (socket instanceof Socket) this.requests.admit(reply.raw);
        done();
      });
    } catch {
      // An instance that is already started takes no hooks; its main server is watched anyway.
    }
  }

  private watchRoutes(adapter: object, verb: string): void {
    const add: unknown = Reflect.get(adapter, verb);
    if (typeof add !== 'function') return;
    const wasOwn = Object.hasOwn(adapter, verb);
    Reflect.set(adapter, verb, (...args: unknown[]): unknown => {
      const [path, route] = args;
      const isRoute = args.length === 2 && typeof route === 'function' && route.length <= 3;
      const given = isRoute ? [path, this.followed(route as Route)] : args;
      return (add as (...args: unknown[]) => unknown).apply(adapter, given);
    });
    this.undos.push(() =>
      wasOwn ? Reflect.set(adapter, verb, add) : Reflect.deleteProperty(adapter, verb),
    );
  }

  private followed(route: Route): Route {
    const { requests, work } = this;
    const followed: Route = function (request, reply, next) {
      const response = reply.raw ?? reply;
      requests.admitAtRoute(response);
      const result = requests.isLater(response)
        ? work.runLater(() => route.call(this, request, reply, next))
        : route.call(this, request, reply, next);
      if (isPromise(result)) requests.followRoute(response, result);
      return result;
    };
    // The adapter reads a route's version, schema and constraints from its function.
    for (const key of Reflect.getMetadataKeys(route)) {
      Reflect.defineMetadata(key, Reflect.getMetadata(key, route), followed);
    }
    return Object.defineProperty(Object.assign(followed, route), 'name', { value: route.name });
  }
}
