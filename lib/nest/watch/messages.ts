import type { ExternalContextCreator, ModulesContainer } from '@nestjs/core';
import type { RunningWork, Work } from './running-work.js';

type Handler = (...args: unknown[]) => unknown;

/** What is used of a microservice's server. */
interface MessageServer {
  addHandler(pattern: unknown, handler: Handler, ...rest: unknown[]): unknown;
}

const MESSAGE: Work = { name: 'a message', isArrival: true, streamsFrom: 'firstValue' };

/** Counts each message of a microservice from its arrival, so in its guards and pipes too. */
export function watchMessageServers(modules: ModulesContainer, work: RunningWork): void {
  // Early versions of Nest 11 do not announce their servers. There only the handlers are seen.
  if (typeof modules.getRpcTargetRegistry !== 'function') return;
  modules.getRpcTargetRegistry<Partial<MessageServer> | undefined>().subscribe((server) => {
    const addHandler = server?.addHandler?.bind(server);
    if (server === undefined || addHandler === undefined) return;
    server.addHandler = (pattern, handler, ...rest) =>
      addHandler(pattern, counted(handler, MESSAGE, work), ...rest);
  });
}

/** Counts the handlers that other packages run through Nest, such as GraphQL's or RabbitMQ's. */
export function watchExternalHandlers(creator: ExternalContextCreator, work: RunningWork): void {
  const create = creator.create.bind(creator);
  creator.create = (...args) => {
    const [instance, , method, , , , , options] = args;
    const handler = create(...args);
    // That is GraphQL's field resolvers, which are many, and part of a request that is counted.
    if (options !== undefined && !options.interceptors) return handler;
    return counted(handler, { name: `${instance.constructor.name}.${method}` }, work);
  };
}

// A Proxy, since a server sets properties on its handlers that they read from themselves.
function counted<H extends Handler>(handler: H, kind: Work, work: RunningWork): H {
  return new Proxy(handler, {
    apply: (target, self, args) => work.run(kind, () => Reflect.apply(target, self, args)),
  });
}
