import { type ServerResponse, STATUS_CODES } from 'node:http';
import {
  type ArgumentsHost,
  Catch,
  type ExceptionFilter,
  HttpStatus,
  Optional,
} from '@nestjs/common';
import { throwError } from 'rxjs';
import {
  BufferClosedError,
  BufferError,
  BufferFullError,
  BufferTimeoutError,
  ItemNotProcessedError,
  RateLimitedError,
} from '../core/index.js';
import { checkOptions } from '../flow/options/check-options.js';
import { flag, integer, type Numeric } from '../flow/options/checks.js';
import { logger } from './logger.js';

/** The options of `RetryLaterFilter` and `BufferErrorFilter`. */
export interface RetryLaterOptions {
  /** The value of `Retry-After` for a 503. Default 1. */
  retryAfterSeconds?: Numeric;
  /** Sends the error's own message, which names the buffer and its limit. Default false. */
  showMessage?: boolean;
}

/** What the responses of Express and Fastify have in common. */
interface Reply {
  readonly raw?: ServerResponse;
  header(name: string, value: string): this;
  status(code: number): this;
  send(body: string): unknown;
}

/** A client of Socket.IO, or of `ws`, whose `emit` would reach only its own listeners. */
interface GatewayClient {
  readonly readyState?: unknown;
  emit(event: string, data: unknown): unknown;
  send(frame: string): unknown;
}

const { SERVICE_UNAVAILABLE: LATER, UNPROCESSABLE_ENTITY: NEVER, TOO_MANY_REQUESTS } = HttpStatus;

/** What a client can act on. Any other code is a fault of the app, and stays a 500. */
const STATUSES: Partial<Record<string, HttpStatus>> = {
  BUFFER_FULL: LATER,
  BUFFER_CLOSED: LATER,
  BUFFER_TIMEOUT: LATER,
  BUFFER_ABORTED: LATER,
  BUFFER_ITEM_NOT_PROCESSED: LATER,
  BUFFER_JOURNAL_IO: LATER,
  BUFFER_VALIDATION: NEVER,
  BUFFER_ITEM_TOO_LARGE: NEVER,
  BUFFER_RATE_LIMITED: TOO_MANY_REQUESTS,
};

function statusOf(error: BufferError): HttpStatus | undefined {
  return error instanceof ItemNotProcessedError && error.isBadItem ? NEVER : STATUSES[error.code];
}

/** Nest picks a filter by `instanceof`, and one class of errors may have codes of both sorts. */
class AnswerableError {
  static [Symbol.hasInstance](error: unknown): boolean {
    return error instanceof BufferError && statusOf(error) !== undefined;
  }
}

const checks = { retryAfterSeconds: integer({ min: 0 }), showMessage: flag };

/**
 * Answers 503 with `Retry-After` when a buffer is full or closed, or a wait for one times out. The
 * body has the error's `code`. It also works in `@UseFilters` and as an `APP_FILTER`.
 */
@Catch(BufferFullError, BufferClosedError, BufferTimeoutError)
export class RetryLaterFilter implements ExceptionFilter {
  /** @internal */
  protected readonly statusOf?: (error: BufferError) => HttpStatus | undefined;
  private readonly retryAfterSeconds: number;
  private readonly showMessage: boolean;

  constructor(@Optional() options?: RetryLaterOptions) {
    const checked = checkOptions(new.target.name, options, checks);
    this.retryAfterSeconds = checked.retryAfterSeconds ?? 1;
    this.showMessage = checked.showMessage ?? false;
  }

  catch(error: BufferError, host: ArgumentsHost): unknown {
    const statusCode = this.statusOf?.(error) ?? LATER;
    const message = this.showMessage ? error.message : STATUS_CODES[statusCode];
    const maybeDelivered = error instanceof BufferTimeoutError && error.maybeDelivered;
    const body = {
      statusCode,
      code: error.code,
      message,
      ...(maybeDelivered && { maybeDelivered }),
    };
    const type = host.getType();
    if (type === 'http') return this.answer(host.switchToHttp().getResponse(), body, error);
    if (type !== 'rpc' && type !== 'ws') throw error;

    // A message may have no sender who waits for the answer.
    logger.error(error.message);
    const answer = { status: 'error', ...body };
    if (type === 'rpc') return throwError(() => answer);
    const client = host.switchToWs().getClient<GatewayClient>();
    if (typeof client.readyState !== 'number') return client.emit('exception', answer);
    return client.send(JSON.stringify({ event: 'exception', data: answer }));
  }

  private answer(
    reply: Reply | ServerResponse,
    body: { statusCode: HttpStatus },
    error: Error,
  ): void {
    const response = (reply as Reply).raw ?? (reply as ServerResponse);
    if (response.headersSent) return void response.end();
    const seconds =
      error instanceof RateLimitedError
        ? Math.ceil(error.retryAfterMs / 1000)
        : this.retryAfterSeconds;
    const headers = {
      ...(body.statusCode !== NEVER && { 'Retry-After': String(seconds) }),
      'Content-Type': 'application/json; charset=utf-8',
    };
    // On Fastify, a middleware has only Node's own response.
    if (!('status' in reply)) {
      return void response.writeHead(body.statusCode, headers).end(JSON.stringify(body));
    }
    for (const [name, value] of Object.entries(headers)) reply.header(name, value);
    reply.status(body.statusCode).send(JSON.stringify(body));
  }
}

/**
 * Tells a client "later" from "never": 503 with `Retry-After` for all that may work later, 422 for
 * an item that never will, and 429 for `admission`. It quotes no item, and no error of the sink.
 */
@Catch(AnswerableError)
export class BufferErrorFilter extends RetryLaterFilter {
  /** @internal */
  protected override readonly statusOf = statusOf;

  // Nest reads `@Optional` from a class's own constructor alone.
  constructor(@Optional() options?: RetryLaterOptions) {
    super(options);
  }
}
