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
