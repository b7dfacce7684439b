// Finds a database's code in an error, by the shape that each driver and ORM gives it.
import {
  CLASSES,
  doubtful,
  type Fault,
  INVALID_VALUE,
  MISSING_VALUE,
  MONGODB,
  mysqlFault,
  OUT_OF_RANGE,
  postgresFault,
  PRISMA,
  sqliteFault,
  TOO_LARGE,
} from './database-codes.js';
import { errorChain, fieldOf, isObject, textOf } from './error-chain.js';

/** Where an error states its own fault. It is shared by the ESM and the CommonJS build. */
export const FAULT = Symbol.for('nestjs-partitioned-buffer.fault');

type Reader = (error: object) => Fault | undefined;

const LANGUAGE_ERROR = /^(Type|Range|Reference|Syntax)Error$/;

/** The fault of the innermost error that is known, since a wrapper's code is the coarser one. */
export function findFault(error: unknown): Fault | undefined {
  return errorChain(error)
    .map(faultOf)
    .findLast((fault) => fault !== undefined);
}

/** What this error says, not counting those that it wraps. Undefined if it is not known. */
export function faultOf(error: object): Fault | undefined {
  // No database throws these, whatever code they carry.
  if (LANGUAGE_ERROR.test(textOf(error, 'name'))) return encoder(error);
  try {
    for (const read of READERS) {
      const fault = read(error);
      if (typeof fault?.meaning !== 'string') continue;
      return { meaning: fault.meaning, blames: fault.blames, evidence: fault.evidence };
    }
    return undefined;
  } catch {
    return undefined;
  }
}

// A driver that cannot encode a value may throw one of the language's own errors.
const encoder: Reader = (error) => {
  if (textOf(error, 'message').startsWith('Bind parameters must not contain undefined')) {
    return MISSING_VALUE;
  }
  // BSON is written into one buffer of 17 MiB, and a larger document runs off its end.
  const isPastEnd =
    /^ERR_(OUT_OF_RANGE|BUFFER_OUT_OF_BOUNDS)$/.test(textOf(error, 'code')) ||
    textOf(error, 'message') === 'offset is out of bounds';
  return isPastEnd && /\bat serializeInto\b/.test(textOf(error, 'stack')) ? TOO_LARGE : undefined;
};

const stated: Reader = (error) => fieldOf(error, FAULT) as Fault | undefined;

const postgres: Reader = (error) =>
  postgresFault(
    textOf(error, 'originalCode') || textOf(error, 'code'),
    `${textOf(error, 'routine')} ${textOf(error, 'originalMessage') || textOf(error, 'message')}`,
    textOf(error, 'severity') !== '',
  );

const mysql: Reader = (error) => {
  const sqlState = fieldOf(error, 'sqlState');
  const message = textOf(error, 'message');
  const byNumber =
    typeof sqlState === 'string'
      ? mysqlFault(fieldOf(error, 'errno'), message, sqlState)
      : undefined;
  return byNumber ?? mysqlFault(textOf(error, 'code'), message);
};

const sqlite: Reader = (error) => {
  const code = textOf(error, 'originalCode') || textOf(error, 'code');
  const isBuiltIn = code === 'ERR_SQLITE_ERROR';
  if (!isBuiltIn && !code.startsWith('SQLITE_')) return undefined;
  return sqliteFault(isBuiltIn ? fieldOf(error, 'errcode') : code, textOf(error, 'message'));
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

const byClass: Reader = (error) => {
  const name = textOf(error, 'name');
  // Sequelize lists the rows that a bulk insert found invalid.
  const first = name === 'AggregateError' && textOf(fieldOf(fieldOf(error, 'errors'), 0), 'name');
  return CLASSES.get(first === 'SequelizeBulkRecordError' ? first : name);
};

/** A message quotes the caller's source first, and then prints the engine's error as Rust does. */
const ENGINE_ERROR = /ConnectorError \{ user_facing_error: .*/s;

/** Prisma has codes for some failures. For the rest it passes on the database's, in three ways. */
function prisma(error: object): Fault | undefined {
  const message = textOf(error, 'message');
  const name = textOf(error, 'name');
  if (name === 'PrismaClientUnknownRequestError') return ofEngine(message);
  // A client that was generated before the column was added.
  if (name === 'PrismaClientValidationError' && /Unknown arg(ument)? `/.test(message)) {
    return doubtful(INVALID_VALUE);
  }
  const code = textOf(error, 'code');
  if (code === 'P2010') return ofRawQuery(fieldOf(error, 'meta'));
  if (code === 'P2035') return message.includes('too many bind variables') ? TOO_LARGE : undefined;
  return (/^P\d{4}$/.test(code) ? PRISMA.get(code) : undefined) ?? ofAdapter(error);
}

function ofEngine(message: string): Fault | undefined {
  const text = ENGINE_ERROR.exec(message)?.[0] ?? '';
  const [, database, code = ''] =
    /(Postgres|Mysql|Server|Sqlite)Error \{ (?:extended_)?code: "?(\w+)/.exec(text) ?? [];
  if (database === 'Postgres') return postgresFault(code, text, true);
  if (database === 'Sqlite') return sqliteFault(Number(code), text);
  if (database !== undefined)
    return mysqlFault(Number(code), text, /state: "(\w+)" \}/.exec(text)?.[1]);
  // The engine itself refuses to send a number that its column cannot hold.
  return text.includes('Unable to fit integer value') ? OUT_OF_RANGE : undefined;
}

/** It does not say which database, but an SQLSTATE is longer than a number of the others. */
function ofRawQuery(meta: unknown): Fault | undefined {
  const code = textOf(meta, 'code');
  const message = textOf(meta, 'message');
  if (code.length === 5) return postgresFault(code, message, true);
  const isSqlite = /constraint failed|too many SQL variables|datatype mismatch/.test(message);
  return isSqlite ? sqliteFault(Number(code), message) : mysqlFault(Number(code), message);
}

/** The `cause` of a driver adapter's error. PostgreSQL's has the fields of the driver's own. */
function ofAdapter(cause: object): Fault | undefined {
  const kind = textOf(cause, 'kind');
  const message = textOf(cause, 'originalMessage') || textOf(cause, 'message');
  if (kind === 'sqlite') return sqliteFault(fieldOf(cause, 'extendedCode'), message);
  const errno = kind === 'mysql' ? fieldOf(cause, 'code') : undefined;
  const code = errno ?? Number(textOf(cause, 'originalCode'));
  return mysqlFault(code, message, textOf(cause, 'state')) ?? PRISMA.get(kind);
}

const READERS = [stated, postgres, mysql, sqlite, mongodb, prisma, validation, byClass];
