import { BufferError } from '../../flow/errors/buffer.error.js';

const IDENTIFIER = /^[\w.-]{1,64}$/;

/**
 * Names an error for a log by its class and code. The message is left out, since databases and
 * parsers quote the offending value in it.
 */
export function describeError(error: unknown): string {
  try {
    if (typeof error !== 'object' || error === null) return `a thrown ${typeof error}`;
    const { name, code } = error as { name?: unknown; code?: unknown };
    const kind = [error.constructor?.name, name].find((n) => n !== 'Object' && isIdentifier(n));
    return `${(kind as string | undefined) ?? 'an error'}${isIdentifier(code) ? ` ${code}` : ''}`;
  } catch {
    return 'an unreadable error';
  }
}

function isIdentifier(value: unknown): value is string | number {
  return typeof value === 'number' || (typeof value === 'string' && IDENTIFIER.test(value));
}

/** A sentence on where user code threw, from the part of the stack below the message, or ''. */
export function describeOrigin(error: unknown): string {
  try {
    const { stack, message } = error as Error;
    const start = error instanceof BufferError ? -1 : stack!.indexOf(message);
    if (start < 0) return '';
    const frame = /^ +(at (?!.*\bnode:).*:\d+:\d+\)?)$/m.exec(stack!.slice(start + message.length));
    return frame === null ? '' : ` Thrown ${frame[1]}.`;
  } catch {
    return '';
  }
}
