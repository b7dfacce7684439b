import { types } from 'node:util';
import { BufferError } from '../../../flow/errors/buffer.error.js';
import { describeValue } from '../../../flow/errors/describe-value.js';
import { hasMethods, MAX_TIMER_MS } from '../../../flow/options/checks.js';
import { NonRetryableError } from './processor-errors.js';

const BLAMES_BATCH = [400, 413, 422];
const MAY_SAY_WHEN = [429, 503];

/**
 * Throw it from a processor when the sink says when to come back. The buffer holds its calls until
 * then, and spends no attempt unless nothing has succeeded for ten minutes. The wait takes no place
 * in `concurrency`. Code `BUFFER_RETRY_AFTER`.
 */
export class RetryAfterError extends BufferError {
  /** The wait, from when the error was made. It is 0 for a time that has passed or is not valid. */
  readonly retryAfterMs: number;

  /** @param when - Milliseconds from now, or a time. */
  constructor(when: number | Date, options?: { cause?: unknown }) {
    const ms = waitFor(when);
    super('BUFFER_RETRY_AFTER', `The sink asked for a wait of ${ms} ms.`, options);
    this.retryAfterMs = ms;
  }
}

function waitFor(when: unknown): number {
  const given = typeof when === 'string' || typeof when === 'bigint' ? Number(when) : when;
  const ms = types.isDate(given) ? given.getTime() - Date.now() : given;
  return typeof ms === 'number' && ms > 0 ? Math.min(Math.ceil(ms), MAX_TIMER_MS) : 0;
}

/** The URL is left out of the message, since it may hold a token. */
class HttpStatusError extends BufferError {
  constructor(readonly status: number) {
    super('BUFFER_HTTP_STATUS', `The sink answered with HTTP ${status}.`);
  }
}

/**
 * Returns if a `fetch` response has a status of 200 to 299. Otherwise it releases the body and
 * throws: `RetryAfterError` for 429 or 503 with `Retry-After`, `NonRetryableError` for 400, 413 and
 * 422, and for the rest an error that is retried, with code `BUFFER_HTTP_STATUS` and a `status`.
 * That one is also the `cause` of the first two.
 */
export function assertOk(response: {
  readonly status: number;
  readonly headers: { get(name: string): string | null | undefined };
  readonly body?: unknown;
}): void {
  if (typeof response?.status !== 'number' || !hasMethods(response.headers, 'get')) {
    const got = hasMethods(response, 'then') ? 'a promise, so await it' : describeValue(response);
    throw new BufferError('BUFFER_INVALID_ARGUMENT', `assertOk takes a response; got ${got}.`);
  }
  const { status } = response;
  if (status >= 200 && status < 300) return;

  release(response.body).catch(() => undefined);
  const cause = new HttpStatusError(status);
  if (BLAMES_BATCH.includes(status)) throw new NonRetryableError(cause.message, { cause });
  const when = MAY_SAY_WHEN.includes(status)
    ? readRetryAfter(response.headers.get('retry-after') ?? '')
    : undefined;
  throw when === undefined ? cause : new RetryAfterError(when, { cause });
}

// An unread body holds its connection. That of `node-fetch` is one of Node's own streams.
async function release(body: unknown): Promise<void> {
  if (hasMethods(body, 'cancel')) await (body as { cancel(): Promise<void> }).cancel();
  else if (hasMethods(body, 'destroy')) (body as { destroy(): void }).destroy();
}

function readRetryAfter(header: string): number | Date | undefined {
  const text = header.trim();
  // A header that was sent twice arrives as a list.
  const seconds = /^\d+(\.\d+)?(?=,|$)/.exec(text);
  if (seconds !== null) return Math.round(Number(seconds[0]) * 1000);
  // `Date` finds a day in almost any text, and takes HTTP's oldest form for local time.
  if (!/^(Mon|Tue|Wed|Thu|Fri|Sat|Sun|\d{4}-\d\d-\d\dT)/.test(text)) return undefined;
  const date = new Date(/:\d\d \d{4}$/.test(text) ? `${text} GMT` : text);
  return Number.isNaN(date.getTime()) ? undefined : date;
}
