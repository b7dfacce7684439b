import type { ServerResponse } from 'node:http';
import type { Http2ServerResponse, Http2Session } from 'node:http2';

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
