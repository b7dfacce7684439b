// What is kept of an error that outlives its call: in memory, in a journal, or in Redis.
import { errorChain, fieldOf, isObject, stackFrames, textOf } from './error-chain.js';
import { EVIDENCE, evidenceOf } from './evidence.js';
import { FAULT, faultOf, findFault } from './fault-of.js';

const MAX_LINKS = 4;
const MAX_FRAMES = 10;
const MAX_KNOWN_FRAMES = 64;
const MAX_TEXT = 300;
const MAX_FIELD = 100;
/** The fields that tell one failure from another. None holds a statement or its values. */
const FIELDS = ['code', 'originalCode', 'errno', 'status', 'table', 'column', 'constraint'];

/**
 * A stand-in of a few kilobytes at most, for an error that may hold a whole statement and its
 * parameters. It has the same class and code, is judged alike, and refers to nothing
 * of the original. It never throws.
 */
export function boundedError(error: unknown): unknown {
  if (typeof error === 'string') return cut(error, MAX_TEXT);
  if (typeof error === 'function') return standIn(error);
  if (!isObject(error)) return error;
  const chain = errorChain(error);
  // The innermost error says the most, so a long chain loses its middle.
  chain.splice(MAX_LINKS - 1, chain.length - MAX_LINKS);
  let inner: Error | undefined;
  for (const link of chain.toReversed()) {
    const copy = standIn(link);
    hide(copy, FAULT, inner === undefined ? findFault(error) : faultOf(link));
    if (inner !== undefined) hide(copy, 'cause', inner);
    if (isObject(fieldOf(link, 'driverError'))) hide(copy, 'driverError', inner);
    inner = copy;
  }
  hide(inner as Error, EVIDENCE, evidenceOf(error));
  return inner;
}

function standIn(error: object): Error {
  const name = cut(textOf(error, 'name'), MAX_FIELD) || 'Error';
  const message = cut(textOf(error, 'message'), MAX_TEXT);
  const copy = new Error(message);
  copy.stack = `${message === '' ? name : `${name}: ${message}`}${framesOf(error)}`;
  hide(copy, 'name', name);
  for (const key of FIELDS) {
    const field = fieldOf(error, key);
    if (typeof field !== 'string' && typeof field !== 'number') continue;
    Reflect.set(copy, key, typeof field === 'string' ? cut(field, MAX_FIELD) : field);
  }
  keepClass(copy, error);
  return copy;
}

/** The frames of the latest copies. They are most of a copy, and the same for most errors of a sink. */
const knownFrames = new Map<string, string>();

function framesOf(error: object): string {
  const frames = stackFrames(error)
    .slice(0, MAX_FRAMES)
    .map((frame) => `\n    ${cut(frame, MAX_TEXT)}`)
    .join('');
  if (knownFrames.size >= MAX_KNOWN_FRAMES) knownFrames.clear();
  return knownFrames.get(frames) ?? knownFrames.set(frames, frames).get(frames)!;
}

function keepClass(copy: Error, error: object): void {
  try {
    const prototype = error.constructor.prototype as object;
    // Only an error's class is kept, so that `instanceof` holds. Any other may need its fields.
    if ('message' in prototype) Object.setPrototypeOf(copy, prototype);
    else if (error.constructor.name !== 'Object') hide(copy, 'constructor', error.constructor);
  } catch {
    // It stays a plain Error.
  }
}

function hide(error: Error, key: PropertyKey, value: unknown): void {
  if (value === undefined) return;
  Object.defineProperty(error, key, { value, writable: true, configurable: true });
}

// A slice of a string keeps the whole string alive, so the characters are copied.
function cut(text: string, length: number): string {
  const start = text.length > length ? `${text.slice(0, length - 1)}…` : text;
  return Buffer.from(start).toString();
}

/** What is written of an error, to be read in another process. It is part of two stored formats. */
export interface StoredError {
  readonly name: string;
  readonly message: string;
  readonly code?: string | number;
  readonly stack?: string;
}

/** A journal's form is brief. A transport's is full, since the error's log is on another machine. */
type Form = 'brief' | 'full';

// A driver's error can quote the whole statement.
const MAX_STORED = { brief: 2000, full: 4096 };

/** Takes whatever a processor threw. It never throws, whatever the value's getters do. */
export function storeError(error: unknown, form: Form): StoredError {
  const read = (key: string): string | number | undefined => {
    const value = fieldOf(error, key);
    if (typeof value === 'string') return value.slice(0, MAX_STORED[form]);
    return Number.isFinite(value) ? (value as number) : undefined;
  };
  const hasText = form === 'full' || Object(error) !== error;
  const code = read('code');
  const stack = form === 'full' ? read('stack') : undefined;
  return {
    name: String(read('name') ?? 'Error'),
    message: String(read('message') ?? (hasText ? asText(error).slice(0, MAX_STORED[form]) : '')),
    ...(code !== undefined && { code }),
    ...(typeof stack === 'string' && { stack }),
  };
}

function asText(error: unknown): string {
  try {
    return String(error);
  } catch {
    return 'The error could not be read.';
  }
}

/** The error never has the stack of its reader, which would mislead. */
export function restoreError(stored: StoredError, form: Form): Error {
  if (form === 'full') return Object.assign(new Error(), { stack: undefined }, stored);
  const { name, message, code } = stored;
  const error = Object.assign(new Error(message), { stack: `${name}: ${message}` });
  hide(error, 'name', name);
  return code === undefined ? error : Object.assign(error, { code });
}
