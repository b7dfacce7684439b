import { randomUUID } from 'node:crypto';
import type { OutgoingHttpHeader, ServerResponse } from 'node:http';
import type { Http2ServerResponse } from 'node:http2';
import type { RingBuffer, RingEntry, RingReader } from '../core/index.js';
import { invalidArgument, label } from '../core/model/errors/errors.js';
import { describeError } from '../core/runtime/describe-error.js';
import { logger } from './logger.js';

/** Node's own response, which Express extends. */
type NodeResponse = ServerResponse | Http2ServerResponse;

/** What is needed of Fastify's reply. */
interface Reply {
  readonly raw: NodeResponse;
  getHeaders(): Record<string, OutgoingHttpHeader | undefined>;
  hijack(): unknown;
}

/** Proxies commonly close a connection that is silent for 30 or 60 seconds. */
const HEARTBEAT_MS = 15_000;

// Compression and nginx would otherwise hold events back until they have a block of them.
const DEFAULT_HEADERS = { 'Cache-Control': 'no-store, no-transform', 'X-Accel-Buffering': 'no' };

/** Words one Ring's events as messages, and reads their ids. */
class Messages {
  /** Positions count from 0 in each Ring of each process, so an id also says whose it is. */
  private readonly prefix = `${randomUUID().slice(0, 8)}-`;
  private hasLogged = false;

  constructor(private readonly buffer: string) {}

  /** Undefined for an id that this Ring did not give out. */
  positionOf(id: string, writePosition: number): number | undefined {
    const digits = id.startsWith(this.prefix) ? id.slice(this.prefix.length) : '';
    return /^\d+$/.test(digits) && Number(digits) <= writePosition ? Number(digits) : undefined;
  }

  /** With no data a browser fires no event, but sends the id when it reconnects. */
  place(position: number): string {
    return `id: ${this.prefix}${position}\n\n`;
  }

  /** `count` is null if it cannot be known. */
  gap(count: number | null, position: number): string {
    return `event: missed\ndata: ${count}\n${this.place(position)}`;
  }

  entry({ event, position, missed }: RingEntry<unknown>): string {
    try {
      const message = `data: ${JSON.stringify(event) ?? null}\n${this.place(position)}`;
      return missed > 0 ? `event: missed\ndata: ${missed}\n\n${message}` : message;
    } catch (error) {
      // Ending the stream would only bring each client back to the same event.
      if (!this.hasLogged) {
        logger.error(
          `${label(this.buffer)}: streamRing left out an event that cannot be written as JSON ` +
            `(${describeError(error)}). Clients are told that they missed it.`,
        );
      }
      this.hasLogged = true;
      return this.gap(missed + 1, position);
    }
  }
}

const messagesByRing = new WeakMap<object, Messages>();

/**
 * Serves a Ring as server-sent events, each as JSON, to the `@Res()` of Express or Fastify. It
 * begins after `Last-Event-ID`, or else at the oldest event, and reads only as fast as the client
 * does. A gap is sent as a `missed` event, whose data is the count, or `null` after a restart.
 * Resolves when the client has left, or a stopped Ring has been sent to its end.
 */
export async function streamRing<T>(
  ring: RingBuffer<T>,
  response: NodeResponse | Reply,
): Promise<void> {
  if ((ring as Partial<RingBuffer<T>> | undefined)?.type !== 'ring') {
    throw invalidArgument('streamRing', 'the first argument must be a Ring', ring);
  }
  const raw = begin(ring.name, response);
  if (raw === undefined) return;

  let messages = messagesByRing.get(ring);
  if (messages === undefined) messagesByRing.set(ring, (messages = new Messages(ring.name)));
  const lastId = String(raw.req.headers['last-event-id'] ?? '');
  const resumeAt = messages.positionOf(lastId, ring.stats().writePosition);
  const reader = ring.reader(resumeAt);
  try {
    if (lastId !== '' && resumeAt === undefined) raw.write(messages.gap(null, reader.position));
    // A client that has no id cannot be told of a gap.
    else if (lastId === '' && ring.size() === 0) raw.write(messages.place(reader.position));
    await send(reader, messages, raw);
  } finally {
    reader.close();
    raw.end();
  }
}

/** Sends the head. Returns Node's response, or undefined if no event is to follow. */
function begin(buffer: string, response: NodeResponse | Reply): ServerResponse | undefined {
  const reply =
    typeof (response as Reply | undefined)?.hijack === 'function' && (response as Reply);
  const raw = (reply ? reply.raw : response) as ServerResponse | undefined;
  if (typeof raw?.writeHead !== 'function') {
    throw invalidArgument(buffer, "streamRing needs the route's @Res()", response);
  }
  // A client that left during a guard: its `close` event has come and gone.
  const hasLeft = raw.destroyed || raw.writableEnded || raw.req.socket.destroyed;
  if (raw.headersSent && !hasLeft) {
    throw invalidArgument(buffer, 'streamRing needs a response that has not begun', response);
  }
  if (reply) reply.hijack();
  if (hasLeft) return void raw.end();

  // Fastify keeps its headers, such as those of CORS, apart from Node's.
  for (const [name, value] of Object.entries(reply ? reply.getHeaders() : {})) {
    if (value !== undefined) raw.setHeader(name, value);
  }
  for (const [name, value] of Object.entries(DEFAULT_HEADERS)) {
    if (!raw.hasHeader(name)) raw.setHeader(name, value);
  }
  raw.setHeader('Content-Type', 'text/event-stream; charset=utf-8');
  raw.statusCode = 200;
  if (raw.req.method === 'HEAD') return void raw.end();
  raw.flushHeaders();
  return raw;
}

async function send<T>(
  reader: RingReader<T>,
  messages: Messages,
  response: ServerResponse,
): Promise<void> {
  let resume: (() => void) | undefined;
  const leave = (): void => {
    reader.close();
    resume?.();
  };
  response.on('drain', () => resume?.()).on('close', leave);
  // A response that is pipelined behind another has no socket yet, and is not told of its close.
  if (response.socket === null) response.req.socket.once('close', leave);
  // It also finds a client that has vanished without closing, since the write then fails.
  const heartbeat = setInterval(() => {
    if (!response.writableEnded && !response.writableNeedDrain) response.write(':\n\n');
  }, HEARTBEAT_MS).unref();
  try {
    for await (const entry of reader) {
      // A shutdown may have ended it.
      if (response.writableEnded || reader.closed) break;
      if (!response.write(messages.entry(entry)) && !reader.closed) {
        await new Promise<void>((resolve) => (resume = resolve));
      }
    }
  } finally {
    clearInterval(heartbeat);
  }
}
