const MAX_LINKS = 8;
const FRAME = /^ +at .*:\d+:\d+\)?$/gm;

/** A property of whatever was thrown, or undefined if reading it throws. */
export function fieldOf(value: unknown, key: PropertyKey): unknown {
  try {
    return (value as Record<PropertyKey, unknown> | null | undefined)?.[key];
  } catch {
    return undefined;
  }
}

/** As `fieldOf`, and '' for all but a string. */
export function textOf(value: unknown, key: string): string {
  const text = fieldOf(value, key);
  return typeof text === 'string' ? text : '';
}

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** The error and those that it wraps, outermost first. It is empty for a thrown primitive. */
export function errorChain(error: unknown): object[] {
  const chain: object[] = [];
  let link = error;
  while (isObject(link) && !chain.includes(link) && chain.length < MAX_LINKS) {
    chain.push(link);
    link = wrappedBy(link);
  }
  return chain;
}

function wrappedBy(error: object): unknown {
  const typeorm = fieldOf(error, 'driverError');
  const prisma = fieldOf(fieldOf(error, 'meta'), 'driverAdapterError');
  const sequelize = textOf(error, 'name').startsWith('Sequelize') && fieldOf(error, 'parent');
  // A bulk write of MongoDB puts a lost connection's error where the server's reply would be.
  const reply = fieldOf(error, 'errorResponse');
  const mongodb = textOf(reply, 'name').startsWith('Mongo') && reply;
  return [fieldOf(error, 'cause'), typeorm, prisma, sequelize, mongodb].find(isObject);
}

/**
 * The lines of the stack that name a place. A message may quote an item that looks like one, so
 * there are none unless it is certain where the message ends.
 */
export function stackFrames(error: unknown): string[] {
  const stack = textOf(error, 'stack');
  const message = textOf(error, 'message');
  // mysql2 makes its error before the query, for the stack, and gives it a message afterwards.
  const bareHeading = /^\w+:? ?(?=\n)/.exec(stack)?.[0];
  const messageAt = message === '' ? -1 : stack.indexOf(`${message}\n`);
  const end = messageAt < 0 ? bareHeading?.length : messageAt + message.length;
  if (end === undefined) return [];
  return (stack.slice(end).match(FRAME) ?? []).map((frame) => frame.trimStart());
}
