// A driver's error can quote the whole statement.
const MAX_CHARACTERS = 2000;

export interface StoredError {
  readonly name: string;
  readonly message: string;
  readonly code?: string | number;
}

/** What is kept of any thrown value. It never throws, whatever the value's getters do. */
export function storeError(error: unknown): StoredError {
  if (Object(error) !== error) return { name: 'Error', message: clip(String(error)) };
  const code = field(error, 'code');
  return {
    name: String(field(error, 'name') ?? 'Error'),
    message: String(field(error, 'message') ?? ''),
    ...(code !== undefined && { code }),
  };
}

export function restoreError({ name, message, code }: StoredError): Error {
  // The stack would be that of the replay, which misleads.
  const error = Object.assign(new Error(message), { stack: `${name}: ${message}` });
  Object.defineProperty(error, 'name', { value: name, writable: true, configurable: true });
  return code === undefined ? error : Object.assign(error, { code });
}

function field(error: unknown, key: string): string | number | undefined {
  try {
    const value = (error as Record<string, unknown>)[key];
    if (typeof value === 'string') return clip(value);
    return Number.isFinite(value) ? (value as number) : undefined;
  } catch {
    return undefined;
  }
}

function clip(text: string): string {
  return text.slice(0, MAX_CHARACTERS);
}
