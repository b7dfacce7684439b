import {
  CLASSES,
  CONSTRAINT,
  type Fault,
  INVALID_VALUE,
  MALFORMED,
  MONGODB,
  MYSQL,
  NO_REFERENCE,
  POSTGRES,
  PRISMA,
  SQLITE,
  TOO_LARGE,
} from './database-codes.js';
import { fieldOf, isObject, textOf } from './error-chain.js';

/** Where an error states its own fault. It is shared by the ESM and the CommonJS build. */
export const FAULT = Symbol.for('nestjs-partitioned-buffer.fault');

type Reader = (error: object) => Fault | undefined;

const LANGUAGE_ERROR = /^(Type|Range|Reference|Syntax)Error$/;
const MARIADB_CHECK_FAILED = 4025;

const stated: Reader = (error) => fieldOf(error, FAULT) as Fault | undefined;

const postgres: Reader = (error) => {
  const code = textOf(error, 'originalCode') || textOf(error, 'code');
  const message = textOf(error, 'originalMessage') || textOf(error, 'message');
  // PgBouncer gives this code to all its own errors, such as a wait for a connection.
  if (code === '08P01') {
    const isFromParser = /^(exec_bind_message|pq_getmsg)/.test(textOf(error, 'routine'));
    return isFromParser || /bind message|invalid message format/.test(message)
      ? MALFORMED
      : undefined;
  }
  // A server that has run out of transaction ids refuses every write with this code.
  if (code === '54000' && message.includes('wraparound')) return undefined;
  const known = POSTGRES.get(code);
  if (known !== undefined || textOf(error, 'severity') === '') return known;
  if (/^22\w{3}$/.test(code)) return INVALID_VALUE;
  return /^23\w{3}$/.test(code) ? CONSTRAINT : undefined;
};

const mysql: Reader = (error) => {
  const sqlState = fieldOf(error, 'sqlState');
  if (typeof sqlState !== 'string') return MYSQL.get(textOf(error, 'code'));
  const errno = fieldOf(error, 'errno');
  // MySQL uses this number for something else, under another SQLSTATE.
  if (errno === MARIADB_CHECK_FAILED && sqlState === '23000') return CONSTRAINT;
  return MYSQL.get(errno) ?? MYSQL.get(textOf(error, 'code'));
};

const sqlite: Reader = (error) => {
  const code = textOf(error, 'originalCode') || textOf(error, 'code');
  const isBuiltIn = code === 'ERR_SQLITE_ERROR';
  if (!isBuiltIn && !code.startsWith('SQLITE_')) return undefined;
  // SQLite has no code for the first, and the `sqlite3` driver passes on none for the second.
  const message = textOf(error, 'message');
  if (/too many (SQL variables|terms in compound SELECT)/.test(message)) return TOO_LARGE;
  if (message.includes('FOREIGN KEY constraint failed')) return NO_REFERENCE;
  if (!isBuiltIn) return SQLITE.get(code) ?? SQLITE.get(code.split('_', 2).join('_'));
  const number = fieldOf(error, 'errcode');
  return typeof number === 'number' ? (SQLITE.get(number) ?? SQLITE.get(number & 0xff)) : undefined;
};

// Its codes are small numbers, as gRPC's are, so the error must show where it comes from.
const mongodb: Reader = (error) => {
  const name = textOf(error, 'name');
  if (name === 'MongoInvalidArgumentError') {
    return textOf(error, 'message').startsWith('Document is larger') ? TOO_LARGE : undefined;
  }
  const isMongo = name.startsWith('Mongo') || isObject(fieldOf(error, 'errorResponse'));
  return isMongo ? MONGODB.get(fieldOf(error, 'code')) : undefined;
};

const prisma: Reader = (error) => {
  const code = textOf(error, 'code');
  // Before its driver adapters, Prisma kept the database's code in `meta` or in the message.
  const databaseCode =
    textOf(error, 'name') === 'PrismaClientUnknownRequestError'
      ? /\bcode: "?(\w+)/.exec(textOf(error, 'message'))?.[1]
      : code === 'P2010'
        ? textOf(fieldOf(error, 'meta'), 'code')
        : textOf(error, 'originalCode');
  if (!databaseCode) return PRISMA.get(code);
  return POSTGRES.get(databaseCode) ?? MYSQL.get(Number(databaseCode));
};

// Many libraries have a class of these names, so each must also have Mongoose's or MikroORM's shape.
const validation: Reader = (error) => {
  if (isPathError(error)) return INVALID_VALUE;
  if (textOf(error, 'name') !== 'ValidationError') return undefined;
  const errors = fieldOf(error, 'errors');
  const isInvalid = isObject(errors)
    ? Object.values(errors).some(isPathError)
    : /^(Trying to set \S+ of type|Value for \S+ is required)/.test(textOf(error, 'message'));
  return isInvalid ? INVALID_VALUE : undefined;
};

function isPathError(error: unknown): boolean {
  const isNamed = /^(Cast|Validator|StrictMode|ObjectExpected)Error$/.test(textOf(error, 'name'));
  return isNamed && textOf(error, 'path') !== '';
}

const byClass: Reader = (error) => CLASSES.get(textOf(error, 'name'));

const READERS = [stated, postgres, mysql, sqlite, mongodb, prisma, validation, byClass];

/** What this error says, not counting those that it wraps. Undefined if it is not known. */
export function faultOf(error: object): Fault | undefined {
  // No database throws these, whatever code they carry.
  if (LANGUAGE_ERROR.test(textOf(error, 'name'))) return undefined;
  try {
    for (const read of READERS) {
      const fault = read(error);
      if (typeof fault?.meaning === 'string')
        return { meaning: fault.meaning, blames: fault.blames };
    }
    return undefined;
  } catch {
    return undefined;
  }
}
