const MAX_TEXT_LENGTH = 4096;

/** What is kept of an error, to be read in another process. */
export interface StoredError {
  readonly name: string;
  readonly message: string;
  readonly code?: string | number;
  readonly stack?: string;
}

/** Takes whatever a processor threw. */
export function storeError(error: unknown): StoredError {
  try {
    const { name, message, code, stack } = Object(error) as Record<string, unknown>;
    return {
      name: clip(name) ?? 'Error',
      message: clip(message) ?? clip(String(error)) ?? '',
      code: typeof code === 'number' ? code : clip(code),
      stack: clip(stack),
    };
  } catch {
    return { name: 'Error', message: 'The error could not be read.' };
  }
}

export function restoreError(stored: StoredError): Error {
  return Object.assign(new Error(), { stack: undefined }, stored);
}

function clip(text: unknown): string | undefined {
  return typeof text === 'string' ? text.slice(0, MAX_TEXT_LENGTH) : undefined;
}
