import { describeError } from '../../core/runtime/describe-error.js';
import { TransportError } from '../transport.error.js';

const DENIALS = new Set(['WRONGPASS', 'NOAUTH', 'NOPERM']);

/**
 * Names an error of ioredis or BullMQ by its code alone. The rest may hold the password or an
 * item: Redis quotes a command that it refuses, and ioredis attaches the arguments.
 */
export function nameFailure(error: unknown): string {
  const { name, message, lastNodeError } = Object(error) as Record<string, unknown>;
  if (lastNodeError) return nameFailure(lastNodeError);
  const reply = name === 'ReplyError' ? /^[A-Z]+\b/.exec(String(message)) : null;
  return reply?.[0] ?? describeError(error);
}

/** The error that users may see in place of one from ioredis or BullMQ. */
export function toTransportError(buffer: string, error: unknown): TransportError {
  if (error instanceof TransportError) return error;
  const name = nameFailure(error);
  return DENIALS.has(name)
    ? new TransportError(
        'BUFFER_TRANSPORT_DENIED',
        buffer,
        `Redis denied access (${name}); check the user and password in connection`,
      )
    : new TransportError('BUFFER_TRANSPORT_UNAVAILABLE', buffer, `Redis failed (${name})`);
}
