import type { ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { systemClock } from '../../flow/clock/system-clock.js';
import { Link, LinkedList } from '../../flow/waiting/linked-list.js';
import { HttpRequest } from './http-request.js';

const LINK = Symbol('partitioned buffer');

/** A response holds its own place in the list, which costs far less than a Map of them all. */
type Watched = ServerResponse & { [LINK]?: Link<HttpRequest> };

/** The app's HTTP requests that may still write to a buffer. */
export class HttpRequests {
  /** How many have come in. */
  arrivals = 0;
  /** Told of each one that comes in. */
  onArrival: ((request: HttpRequest) => void) | undefined;
  private readonly open = new LinkedList<HttpRequest>();
  /** Those that went on after their response closed, oldest first. */
  private readonly abandoned = new LinkedList<HttpRequest>();
  private readonly onClose: (this: Watched) => void;
  private isDivided = false;

  /** An abandoned request may never end, so it is forgotten after `patienceMs`. */
  constructor(private readonly patienceMs: number) {
    const close = (response: Watched): void => this.close(response[LINK]!);
    this.onClose = function () {
      close(this);
    };
  }

  /** Does nothing for a response that it has seen. */
  admit(response: Watched): void {
    if (response[LINK] !== undefined) return;
    const request = new HttpRequest(response);
    request.isLater = this.isDivided;
    this.open.append((response[LINK] = new Link(request)));
    this.arrivals++;
    response.on('close', this.onClose);
    // One that is pipelined behind another gets no event if the connection closes before its turn.
    if (response.socket === null) closeWithSocket(response, this.onClose.bind(response));
    response.writeHead = (
      Object.hasOwn(response, 'writeHead')
        ? notingHead(response.writeHead.bind(response))
        : writeHead
    ) as ServerResponse['writeHead'];
    this.onArrival?.(request);
  }

  /** Admits one that came through a server which the app made itself, and Nest does not know. */
  admitAtRoute(response: Watched): void {
    if (response[LINK] !== undefined) return;
    // A made-up response, as in a serverless function, may never close.
    const { socket } = response;
    if (!(socket instanceof Socket)) return;
    this.admit(response);
    if (socket.destroyed) this.onClose.call(response);
  }

  isLater(response: Watched): boolean {
    return response[LINK]?.value.isLater ?? this.isDivided;
  }

  /** Counts the request as running until `route` has settled. */
  followRoute(response: Watched, route: Promise<unknown>): void {
    const link = response[LINK];
    if (link === undefined) return;
    const request = link.value;
    request.route = 'running';
    const end = (): void => {
      request.route = 'over';
      if (request.isClosed) link.list?.remove(link);
    };
    route.then(end, end);
  }

  /** Those whose response has not closed. */
  listOpen(): HttpRequest[] {
    return valuesOf(this.open);
  }

  /** All that have begun. Those that come in from now on are later ones. */
  takeAll(): HttpRequest[] {
    this.isDivided = true;
    this.forgetAbandoned();
    const begun = [...this.listOpen(), ...valuesOf(this.abandoned)];
    for (const request of begun) request.isLater = false;
    return begun;
  }

  private close(link: Link<HttpRequest>): void {
    const request = link.value;
    if (request.isClosed) return;
    request.isClosed = true;
    link.list?.remove(link);
    if (request.isOver) return;
    this.forgetAbandoned();
    request.abandonedAt = systemClock.now();
    this.abandoned.append(link);
  }

  private forgetAbandoned(): void {
    const oldest = systemClock.now() - this.patienceMs;
    for (let link; (link = this.abandoned.first); this.abandoned.remove(link)) {
      if (link.value.abandonedAt! > oldest && !link.value.isOver) return;
    }
  }
}

type WriteHead = (this: Watched, ...args: never[]) => unknown;

function notingHead(original: WriteHead): WriteHead {
  return function (...args) {
    this[LINK]!.value.head = args;
    return original.apply(this, args);
  };
}

// Looked up at the call, since Express changes the prototype of each response.
const writeHead = notingHead(function (...args) {
  return (Object.getPrototypeOf(this) as { writeHead: WriteHead }).writeHead.apply(this, args);
});

const queuedBySocket = new WeakMap<object, Set<() => void>>();

function closeWithSocket(response: ServerResponse, close: () => void): void {
  const { socket } = response.req;
  const queued = queuedBySocket.get(socket) ?? new Set();
  if (!queuedBySocket.has(socket)) socket.once('close', () => queued.forEach((each) => each()));
  queuedBySocket.set(socket, queued.add(close));
  response.once('socket', () => queued.delete(close));
}

function valuesOf(list: LinkedList<HttpRequest>): HttpRequest[] {
  const values: HttpRequest[] = [];
  for (let link = list.first; link !== undefined; link = link.next) values.push(link.value);
  return values;
}
