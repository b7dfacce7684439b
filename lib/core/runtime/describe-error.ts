import { errorChain, fieldOf, isObject, stackFrames, textOf } from '../model/errors/error-chain.js';
import { findFault } from '../model/errors/fault-of.js';

const IDENTIFIER = /^[\w.-]{1,64}$/;
const MAX_MESSAGE = 300;
/** Prisma generates its runtime into the user's own folders. */
const LIBRARY = /[ (]node:|wasm:|\/node_modules\/|\/runtime\/(client|library)\.m?js:/;
const RAISED_BY_BUFFER = ['BUFFER_PROCESSING_TIMEOUT', 'BUFFER_CLOSED'];
/** The codes whose messages we write ourselves, and in which no item stands but after `got`. */
const OWN_WORDS =
  /^BUFFER_(INVALID_\w+|UNSUPPORTED|VALIDATION|ITEM_\w+|CALLBACK_FAILED|FULL|NOT_READY|TIMEOUT|ABORTED|NO_RESULT|RATE_LIMITED|CIRCUIT_OPEN|POOL_\w+|MUTEX_LOCKED|JOURNAL_\w+|TRANSPORT_\w+)$/;
/** A value that was given in the wrong place may be an item. */
const GIVEN_VALUE = /; got (?!undefined|null|an? )[^]*$/;

/** Whether the buffer put it in a call's place, so that its stack and message add nothing. */
function isOwnError(error: unknown): boolean {
  return RAISED_BY_BUFFER.includes(textOf(error, 'code'));
}

/** An error's class and code alone, for a field that programs read. */
export function nameError(error: unknown): string {
  try {
    if (!isObject(error)) return `a thrown ${typeof error}`;
    const { name, code } = error as { name?: unknown; code?: unknown };
    const kind = [error.constructor?.name, name].find((n) => n !== 'Object' && isIdentifier(n));
    return `${(kind as string | undefined) ?? 'an error'}${isIdentifier(code) ? ` ${code}` : ''}`;
  } catch {
    return 'an unreadable error';
  }
}

/**
 * Names an error for a log: the class and code of each error that it wraps, and what a database's
 * code means. Messages are left out, since databases and parsers quote the offending value in them.
 */
export function describeError(error: unknown): string {
  if (!isObject(error)) return nameError(error);
  const names = errorChain(error).map(nameLink).join(', caused by ');
  const fault = findFault(error);
  return fault === undefined ? names : `${names}: ${fault.meaning}`;
}

function nameLink(error: object): string {
  const prismaCode = fieldOf(error, 'originalCode');
  if (isIdentifier(prismaCode)) return `code ${prismaCode}`;
  const status = fieldOf(error, 'status');
  const isHttp = typeof status === 'number' && status >= 100 && status < 600;
  return isHttp ? `${nameError(error)} with status ${status}` : nameError(error);
}

function isIdentifier(value: unknown): value is string | number {
  return typeof value === 'number' || (typeof value === 'string' && IDENTIFIER.test(value));
}

function hasOwnWords(link: object): boolean {
  return OWN_WORDS.test(textOf(link, 'code'));
}

/** The library's own messages along the chain, which a log may always show; or ''. */
export function describeOwnMessages(error: unknown): string {
  const own = errorChain(error).filter(hasOwnWords);
  return quote(own.map((link) => textOf(link, 'message').replace(GIVEN_VALUE, '.')));
}

/** Whether it has a message that only `logErrorMessages` would show. */
export function hidesMessage(error: unknown): boolean {
  if (!isObject(error)) return describeMessages(error) !== '';
  return (
    !isOwnError(error) && errorChain(error).some((link) => !hasOwnWords(link) && messageOf(link))
  );
}

function messageOf(link: object): string {
  return textOf(link, 'message') || textOf(link, 'originalMessage');
}

/** The start of each message along the chain, quoted, on one line; or ''. They may quote items. */
export function describeMessages(error: unknown): string {
  if (isObject(error)) return quote(errorChain(error).map(messageOf));
  return quote([typeof error === 'function' ? '' : String(error)]);
}

function quote(messages: readonly string[]): string {
  const lines = messages.filter((message) => message !== '').map(oneLine);
  return [...new Set(lines)].map((line) => `"${line}"`).join(', caused by ');
}

function oneLine(message: string): string {
  // Prisma gives its reason last, below the call, so the middle is what is left out.
  const half = MAX_MESSAGE / 2;
  const short =
    message.length > MAX_MESSAGE ? `${message.slice(0, half)}…${message.slice(-half)}` : message;
  return short.replace(/[\s\p{Cc}]+/gu, ' ').trim();
}

/**
 * A sentence on where the user's own code threw, or ''. A driver's error starts at its socket, so
 * the place may be known only to a wrapper, or to none.
 */
export function describeOrigin(error: unknown): string {
  const frame = errorChain(error)
    .filter((link) => !isOwnError(link))
    .flatMap(stackFrames)
    .find(isUsers);
  return frame === undefined ? '' : ` Thrown ${frame}.`;
}

function isUsers(frame: string): boolean {
  if (LIBRARY.test(frame.replaceAll('\\', '/'))) return false;
  const folder = ownFolder();
  return folder === '' || !frame.includes(folder);
}

let knownFolder: string | undefined;

/**
 * This package's folder as stacks spell it, since a linked package is not in node_modules. It is ''
 * in a bundle. The two builds share no other way to learn their path.
 */
function ownFolder(): string {
  const here = /([^(]+[\\/])core[\\/]runtime[\\/]describe-error\.[jt]s:/;
  knownFolder ??=
    here.exec(stackFrames(new Error('here'))[0]?.slice('at '.length) ?? '')?.[1] ?? '';
  return knownFolder;
}
