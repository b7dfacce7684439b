import type { ServerResponse } from 'node:http';
import type { Http2ServerResponse, Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import type { Timer } from '../../flow/clock/clock.js';
import { systemClock } from '../../flow/clock/system-clock.js';

/** A request that is on its way gets at least this long to arrive. */
const SILENCE_MS = 500;

/** What Node's HTTP/1 server keeps on a socket. An upgrade, as to a WebSocket, takes the parser. */
type HttpSocket = Socket & { parser?: unknown; _httpMessage?: unknown };

/** Keeps the connection from outliving the response, since the server's close waits for it. */
export function closeConnectionAfter(response: ServerResponse): void {
  const { socket, httpVersionMajor } = response.req;
  if (httpVersionMajor !== 1) {
    const { session } = (response as unknown as Http2ServerResponse).stream;
    return closeSessions(session ? [session] : []);
  }
  if (!response.headersSent) response.shouldKeepAlive = false;
  // First, so that it runs even if a listener of the app throws.
  response.prependOnceListener('finish', () => process.nextTick(() => socket.destroySoon()));
}

/** Lets HTTP/2 connections finish their open requests, and take no more. */
export function closeSessions(sessions: Iterable<Http2Session>): void {
  for (const session of sessions) session.close();
}

/**
 * Closes the connections that bring no request, or only the start of one, until the returned
 * function is called. The server's close waits for these, and turns off the timeouts that end them.
 */
export function closeSilentConnections(sockets: ReadonlySet<HttpSocket>): () => void {
  let silent = new Set<HttpSocket>();
  const look = (): Timer => {
    const before = silent;
    silent = new Set([...sockets].filter(isSilent));
    for (const socket of silent) if (before.has(socket)) socket.destroy();
    const next = systemClock.setTimer(() => (timer = look()), SILENCE_MS);
    next.unref();
    return next;
  };
  let timer = look();
  return () => timer.cancel();
}

function isSilent({ bytesRead, parser, _httpMessage: response }: HttpSocket): boolean {
  return bytesRead === 0 || (Boolean(parser) && !response);
}
