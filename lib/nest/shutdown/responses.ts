import type { ServerResponse } from 'node:http';

const EVENT_STREAM = /^content-type: *text\/event-stream/im;

/** Whether the response has begun as server-sent events. */
export function isEventStream(response: ServerResponse): boolean {
  if (!response.headersSent) return false;
  // Node's getHeader() misses what writeHead() alone has set; the raw head has it.
  const { _header: head } = response as { _header?: string };
  return EVENT_STREAM.test(head ?? `content-type: ${String(response.getHeader('content-type'))}`);
}

/** Keeps the connection from outliving the response: the server's close waits for it. */
export function closeConnectionAfter(response: ServerResponse): void {
  const { socket, httpVersionMajor } = response.req;
  if (httpVersionMajor !== 1) return;
  if (!response.headersSent) response.shouldKeepAlive = false;
  response.once('finish', () => socket.destroySoon());
}

/** Ends a stream cleanly, behind the back of whoever writes to it. */
export function endStream(response: ServerResponse): void {
  // Its writer learns of the end only when the connection closes, and may write until then.
  response.on('error', () => undefined);
  response.end();
}
