// What each database's codes mean, whichever driver or ORM carries them.

/**
 * What an error is known to say of the call that threw it. No list is complete, so `'unknown'` is
 * an everyday answer, and under `auto` the other calls then show who is at fault.
 *
 * - `'data'`: an item is refused. It may still be the table that has changed.
 * - `'size'`: the batch, or one item, is too large.
 * - `'partlyStored'`: an item is refused, and others of its batch were stored all the same.
 * - `'outage'`: no item can have caused it. It is waited out for ever, so a doubtful one is not.
 * - `'throttled'`: the sink wants fewer calls, and names no time.
 * - `'noAnswer'`: the call timed out or was cut off. It may have committed, and an item may be why.
 */
export type Evidence =
  'data' | 'size' | 'partlyStored' | 'outage' | 'throttled' | 'noAnswer' | 'unknown';

/** What a database's error code says. */
export interface Fault {
  readonly meaning: string;
  /** A `reference` is data too, but the row that it points to may still arrive. */
  readonly blames: 'data' | 'reference' | 'other';
  /** Without it, a fault that blames data is `'data'`, and any other says nothing. */
  readonly evidence?: Evidence;
}

const data = (meaning: string, evidence?: Evidence): Fault => ({
  meaning,
  blames: 'data',
  evidence,
});
const other = (meaning: string, evidence: Evidence): Fault => ({
  meaning,
  blames: 'other',
  evidence,
});

const TOO_LONG = data('a value is too long');
export const OUT_OF_RANGE = data('a value is out of range');
const BAD_CHARACTER = data('a text has a character that cannot be stored');
export const MISSING_VALUE = data('a required value is missing');
const DUPLICATE = data('a unique key is taken');
const REFERENCED = data('another row refers to this one');
export const INVALID_VALUE = data('a value is not valid for its type');
const CONSTRAINT = data('a row breaks a constraint');
export const TOO_LARGE = data('a row or the batch is too large', 'size');
const MALFORMED = data('the batch has too many parameters, or a text has a NUL');
const NO_REFERENCE: Fault = { meaning: 'a foreign key points to no row', blames: 'reference' };

/** For a fault that names a row, but as often means that a migration or a deploy is missing. */
export const doubtful = (fault: Fault): Fault => ({ ...fault, evidence: 'unknown' });
const NO_PARTITION = doubtful(data('the table has no partition for a row'));

// One item can cause each of these: by a property, by a table of its own, or by a row's policy.
const NO_TABLE = other('the table does not exist', 'unknown');
const NO_COLUMN = other('a column does not exist', 'unknown');
const SYNTAX = other('the statement has a syntax error', 'unknown');
const DENIED = other('permission was denied', 'unknown');

const TIMED_OUT = other('the statement timed out or was cancelled', 'noAnswer');
const CUT_OFF = other('the connection was lost', 'noAnswer');
const UNCONFIRMED = other('the write was not confirmed', 'noAnswer');

const NO_DATABASE = other('the database does not exist', 'outage');
const LOGIN = other('the login was refused', 'outage');
const CONFLICT = other('a deadlock or a conflict between transactions', 'outage');
const LOCKED = other('a lock was not granted in time', 'outage');
const UNAVAILABLE = other('the server is not available', 'outage');
const NO_CONNECTION = other('no connection is free', 'outage');
const READ_ONLY = other('the database is read-only', 'outage');
const DISK_FULL = other('the disk is full', 'outage');

function byCode<Code>(rows: [Fault, ...Code[]][]): ReadonlyMap<unknown, Fault> {
  return new Map(rows.flatMap(([fault, ...codes]) => codes.map((code) => [code, fault] as const)));
}

/** SQLSTATEs, and the codes by which the `postgres` driver blames data. */
const POSTGRES = byCode<string>([
  [TOO_LONG, '22001', '22026'],
  [OUT_OF_RANGE, '22003', '22008', '22009', '22015'],
  [INVALID_VALUE, '22000', '22007', '22023', '22P02', '22P03', '22032', '2200M', '2200N'],
  [BAD_CHARACTER, '22021', '22P05'],
  [MISSING_VALUE, '22004', '23502', 'UNDEFINED_VALUE'],
  [DUPLICATE, '23505'],
  [CONSTRAINT, '23000', '23514', '23P01', '44000'],
  [REFERENCED, '23001'],
  [NO_REFERENCE, '23503'],
  [data('a key is repeated in one statement'), '21000'],
  [TOO_LARGE, '54000', '54001', 'MAX_PARAMETERS_EXCEEDED'],
  [other('a sequence is used up', 'outage'), '2200H'],
  [other('no unique index matches the key', 'outage'), '42P10'],
  [other('a value has another type than its column', 'unknown'), '42804'],
  [NO_TABLE, '42P01'],
  [NO_COLUMN, '42703'],
  [NO_DATABASE, '3D000', '57P04'],
  [SYNTAX, '42601'],
  [LOGIN, '28000', '28P01'],
  [DENIED, '42501'],
  [CONFLICT, '40001', '40P01'],
  [LOCKED, '55P03'],
  [TIMED_OUT, '57014', '25P04'],
  [CUT_OFF, '08000', '08003', '08006'],
  [UNCONFIRMED, '08007', '40003'],
  [UNAVAILABLE, '08001', '08004', '57P01', '57P02', '57P03', '57P05'],
  [NO_CONNECTION, '53300'],
  [READ_ONLY, '25006'],
  [DISK_FULL, '53100'],
]);

/** Each error number of MySQL and MariaDB, followed by its name. */
const MYSQL = byCode<number | string>([
  [TOO_LONG, 1406, 'ER_DATA_TOO_LONG'],
  [OUT_OF_RANGE, 1264, 'ER_WARN_DATA_OUT_OF_RANGE', 1690, 'ER_DATA_OUT_OF_RANGE'],
  [OUT_OF_RANGE, 1441, 'ER_DATETIME_FUNCTION_OVERFLOW'],
  [NO_PARTITION, 1526, 'ER_NO_PARTITION_FOR_GIVEN_VALUE'],
  [INVALID_VALUE, 1265, 'WARN_DATA_TRUNCATED', 1292, 'ER_TRUNCATED_WRONG_VALUE'],
  [INVALID_VALUE, 1366, 'ER_TRUNCATED_WRONG_VALUE_FOR_FIELD', 1367, 'ER_ILLEGAL_VALUE_FOR_TYPE'],
  [INVALID_VALUE, 1365, 'ER_DIVISION_BY_ZERO', 1411, 'ER_WRONG_VALUE_FOR_TYPE'],
  [INVALID_VALUE, 1416, 'ER_CANT_CREATE_GEOMETRY_OBJECT', 3157, 'ER_JSON_DOCUMENT_TOO_DEEP'],
  [INVALID_VALUE, 3140, 'ER_INVALID_JSON_TEXT', 3141, 'ER_INVALID_JSON_TEXT_IN_PARAM'],
  // mysql2 writes an array as a list of values.
  [INVALID_VALUE, 1241, 'ER_OPERAND_COLUMNS'],
  [doubtful(data('a row has too many or too few values')), 1136, 'ER_WRONG_VALUE_COUNT_ON_ROW'],
  [BAD_CHARACTER, 1300, 'ER_INVALID_CHARACTER_STRING', 3854, 'ER_CANNOT_CONVERT_STRING'],
  [BAD_CHARACTER, 3988, 'ER_IMPOSSIBLE_STRING_CONVERSION'],
  [MISSING_VALUE, 1048, 'ER_BAD_NULL_ERROR', 1263, 'ER_WARN_NULL_TO_NOTNULL'],
  [doubtful(MISSING_VALUE), 1364, 'ER_NO_DEFAULT_FOR_FIELD'],
  [DUPLICATE, 1022, 'ER_DUP_KEY', 1062, 'ER_DUP_ENTRY'],
  [DUPLICATE, 1169, 'ER_DUP_UNIQUE', 1586, 'ER_DUP_ENTRY_WITH_KEY_NAME'],
  [CONSTRAINT, 3819, 'ER_CHECK_CONSTRAINT_VIOLATED', 'ER_CONSTRAINT_FAILED'],
  [REFERENCED, 1217, 'ER_ROW_IS_REFERENCED', 1451, 'ER_ROW_IS_REFERENCED_2'],
  [NO_REFERENCE, 1216, 'ER_NO_REFERENCED_ROW', 1452, 'ER_NO_REFERENCED_ROW_2'],
  [TOO_LARGE, 1118, 'ER_TOO_BIG_ROWSIZE', 1153, 'ER_NET_PACKET_TOO_LARGE'],
  [TOO_LARGE, 1390, 'ER_PS_MANY_PARAM', 3150, 'ER_JSON_VALUE_TOO_BIG'],
  [NO_TABLE, 1146, 'ER_NO_SUCH_TABLE'],
  [NO_COLUMN, 1054, 'ER_BAD_FIELD_ERROR'],
  [TIMED_OUT, 1317, 'ER_QUERY_INTERRUPTED', 1969, 'ER_STATEMENT_TIMEOUT', 3024, 'ER_QUERY_TIMEOUT'],
  [CUT_OFF, 1927, 'ER_CONNECTION_KILLED'],
  [NO_DATABASE, 1049, 'ER_BAD_DB_ERROR'],
  [LOGIN, 1044, 'ER_DBACCESS_DENIED_ERROR', 1045, 'ER_ACCESS_DENIED_ERROR'],
  [LOGIN, 1129, 'ER_HOST_IS_BLOCKED', 1130, 'ER_HOST_NOT_PRIVILEGED'],
  [LOGIN, 1698, 'ER_ACCESS_DENIED_NO_PASSWORD_ERROR', 1820, 'ER_MUST_CHANGE_PASSWORD'],
  [UNAVAILABLE, 1047, 'ER_UNKNOWN_COM_ERROR', 1053, 'ER_SERVER_SHUTDOWN'],
  [READ_ONLY, 1290, 'ER_OPTION_PREVENTS_STATEMENT', 1836, 'ER_READ_ONLY_MODE'],
  [READ_ONLY, 1792, 'ER_CANT_EXECUTE_IN_READ_ONLY_TRANSACTION'],
  [DISK_FULL, 1021, 'ER_DISK_FULL', 1114, 'ER_RECORD_FILE_FULL'],
  [CONFLICT, 1213, 'ER_LOCK_DEADLOCK'],
  [LOCKED, 1205, 'ER_LOCK_WAIT_TIMEOUT'],
  [NO_CONNECTION, 1040, 'ER_CON_COUNT_ERROR', 1203, 'ER_TOO_MANY_USER_CONNECTIONS'],
  [NO_CONNECTION, 1226, 'ER_USER_LIMIT_REACHED'],
]);

/** Each result code, followed by its name. One that is extended but not listed counts as its base. */
const SQLITE = byCode<number | string>([
  [TOO_LARGE, 18, 'SQLITE_TOOBIG'],
  [CONSTRAINT, 19, 'SQLITE_CONSTRAINT'],
  [INVALID_VALUE, 20, 'SQLITE_MISMATCH', 3091, 'SQLITE_CONSTRAINT_DATATYPE'],
  [MISSING_VALUE, 1299, 'SQLITE_CONSTRAINT_NOTNULL'],
  [DUPLICATE, 1555, 'SQLITE_CONSTRAINT_PRIMARYKEY', 2067, 'SQLITE_CONSTRAINT_UNIQUE'],
  [NO_REFERENCE, 787, 'SQLITE_CONSTRAINT_FOREIGNKEY'],
  [LOCKED, 5, 'SQLITE_BUSY', 6, 'SQLITE_LOCKED'],
  [UNAVAILABLE, 10, 'SQLITE_IOERR', 14, 'SQLITE_CANTOPEN'],
  [READ_ONLY, 8, 'SQLITE_READONLY'],
  [DISK_FULL, 13, 'SQLITE_FULL'],
]);

export const MONGODB = byCode<number>([
  [INVALID_VALUE, 14, 53],
  [data('a field has a name or path that cannot be stored'), 28, 52, 56, 57],
  [data('a location is not valid'), 13026, 13027, 13067, 13068, 16755, 16756, 16804],
  [data('a value cannot be indexed'), 171, 10088, 16766, 17261, 17262],
  [data('a document is nested too deeply'), 15],
  [CONSTRAINT, 66, 121],
  [DUPLICATE, 11000],
  [TOO_LARGE, 10334, 17280, 17419, 17420],
  [DENIED, 13],
  [LOGIN, 18],
  [TIMED_OUT, 50, 262, 11601],
  [CUT_OFF, 6, 89, 9001],
  [UNCONFIRMED, 64, 79, 100],
  [LOCKED, 24],
  [CONFLICT, 112],
  [UNAVAILABLE, 7, 91, 133, 189, 10107, 11600, 11602, 13435, 13436],
  [DISK_FULL, 14031],
  [other('the server takes no more requests for now', 'throttled'), 462, 16500],
]);

/** Prisma's codes, each followed by the `kind` that its driver adapters give to the same. */
export const PRISMA = byCode<string>([
  [TOO_LONG, 'P2000', 'LengthMismatch'],
  [DUPLICATE, 'P2002', 'UniqueConstraintViolation'],
  [NO_REFERENCE, 'P2003', 'ForeignKeyConstraintViolation'],
  [{ meaning: 'a row that it needs was not found', blames: 'reference' }, 'P2018', 'P2025'],
  [CONSTRAINT, 'P2004', 'P2014'],
  [INVALID_VALUE, 'P2006', 'P2007', 'P2019', 'P2023'],
  [MISSING_VALUE, 'P2011', 'NullConstraintViolation', 'P2012', 'P2013'],
  [OUT_OF_RANGE, 'P2020', 'ValueOutOfRange', 'P2033'],
  [TOO_LARGE, 'P2029'],
  [LOGIN, 'P1000', 'AuthenticationFailed', 'P1010', 'DatabaseAccessDenied'],
  [UNAVAILABLE, 'P1001', 'DatabaseNotReachable', 'P1002', 'P1011', 'TlsConnectionError'],
  [CUT_OFF, 'P1017', 'ConnectionClosed'],
  [NO_DATABASE, 'P1003', 'DatabaseDoesNotExist'],
  [TIMED_OUT, 'P1008', 'SocketTimeout'],
  [NO_TABLE, 'P2021', 'TableDoesNotExist'],
  [NO_COLUMN, 'P2022', 'ColumnNotFound'],
  [NO_CONNECTION, 'P2024', 'P2037', 'TooManyConnections'],
  [CONFLICT, 'P2034', 'TransactionWriteConflict'],
]);

/** Errors that have no code of their own, by the name of their class. */
export const CLASSES = byCode<string>([
  [INVALID_VALUE, 'PrismaClientValidationError', 'MongooseBulkWriteError', 'BSONError'],
  [INVALID_VALUE, 'SequelizeValidationError', 'SequelizeBulkRecordError'],
  [DUPLICATE, 'UniqueConstraintViolationException', 'SequelizeUniqueConstraintError'],
  [MISSING_VALUE, 'NotNullConstraintViolationException'],
  [CONSTRAINT, 'CheckConstraintViolationException'],
  [NO_REFERENCE, 'ForeignKeyConstraintViolationException', 'SequelizeForeignKeyConstraintError'],
]);

const MARIADB_CHECK_FAILED = 4025;
const FROM_PARSER = /^(exec_bind_message|pq_getmsg)|bind message|invalid message format/;

/** A code that is not listed is judged by its class only if it `isCertain` to be an SQLSTATE. */
export function postgresFault(code: string, text: string, isCertain: boolean): Fault | undefined {
  if (code === '08P01') {
    // PgBouncer gives this code to all its own errors, such as a wait for a connection.
    if (!FROM_PARSER.test(text)) return undefined;
    return text.includes('bind message') ? { ...MALFORMED, evidence: 'size' } : MALFORMED;
  }
  // A server that has run out of transaction ids refuses every write with this code.
  if (code === '54000' && text.includes('wraparound')) return READ_ONLY;
  if (code === '23514' && /ExecFindPartition|no partition of relation/.test(text))
    return NO_PARTITION;
  const known = POSTGRES.get(code);
  if (known !== undefined || !isCertain) return known;
  if (/^22\w{3}$/.test(code)) return INVALID_VALUE;
  return /^23\w{3}$/.test(code) ? CONSTRAINT : undefined;
}

/** `code` is an error's number or name. */
export function mysqlFault(code: unknown, message: string, sqlState = ''): Fault | undefined {
  // MySQL uses this number for a table's options, under another SQLSTATE.
  if (code === MARIADB_CHECK_FAILED && (sqlState === '23000' || sqlState === '')) return CONSTRAINT;
  const fault = MYSQL.get(code);
  // The drivers write these numbers as bare words.
  return fault === NO_COLUMN && /Unknown column '(NaN|Infinity)'/.test(message)
    ? INVALID_VALUE
    : fault;
}

/** `code` is a result code's number or name. */
export function sqliteFault(code: unknown, message: string): Fault | undefined {
  // SQLite has no code for the first, and the `sqlite3` driver passes on none for the second.
  if (/too many (SQL variables|terms in compound SELECT)/.test(message)) return TOO_LARGE;
  if (message.includes('FOREIGN KEY constraint failed')) return NO_REFERENCE;
  const base = typeof code === 'string' ? code.split('_', 2).join('_') : Number(code) & 0xff;
  const known = SQLITE.get(code) ?? SQLITE.get(base);
  // A remote libSQL gives no number.
  return (
    known ?? (/(UNIQUE|CHECK|NOT NULL) constraint failed/.test(message) ? CONSTRAINT : undefined)
  );
}
