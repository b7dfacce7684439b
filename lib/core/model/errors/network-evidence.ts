// What an error says when no database has answered: a socket's, an HTTP or gRPC client's, the AWS
// SDK's, or that of a driver's own connection.
import type { Evidence } from './database-codes.js';
import { fieldOf, isObject, textOf } from './error-chain.js';

function byKey(rows: [Evidence, ...(string | number)[]][]): ReadonlyMap<unknown, Evidence> {
  return new Map(
    rows.flatMap(([evidence, ...keys]) => keys.map((key) => [key, evidence] as const)),
  );
}

/** By `code`, or else by `name`. */
const NAMED = byKey([
  // Node
  ['outage', 'ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'EAI_FAIL', 'EADDRNOTAVAIL', 'EHOSTDOWN'],
  ['outage', 'EHOSTUNREACH', 'ENETUNREACH', 'ENETDOWN', 'ERR_SOCKET_CONNECTION_TIMEOUT'],
  ['outage', 'EMFILE', 'ENFILE', 'ENOSPC', 'EDQUOT', 'EROFS'],
  ['outage', 'CERT_HAS_EXPIRED', 'CERT_NOT_YET_VALID', 'ERR_TLS_CERT_ALTNAME_INVALID'],
  ['outage', 'DEPTH_ZERO_SELF_SIGNED_CERT', 'SELF_SIGNED_CERT_IN_CHAIN'],
  ['outage', 'UNABLE_TO_VERIFY_LEAF_SIGNATURE', 'UNABLE_TO_GET_ISSUER_CERT_LOCALLY'],
  ['noAnswer', 'ECONNRESET', 'ECONNABORTED', 'EPIPE', 'ETIMEDOUT', 'ESOCKETTIMEDOUT'],
  ['noAnswer', 'ERR_STREAM_PREMATURE_CLOSE', 'AbortError', 'TimeoutError'],
  ['size', 'ERR_STRING_TOO_LONG'],
  // undici and axios
  ['outage', 'UND_ERR_CONNECT_TIMEOUT'],
  ['noAnswer', 'UND_ERR_SOCKET', 'UND_ERR_HEADERS_TIMEOUT', 'UND_ERR_BODY_TIMEOUT', 'ERR_CANCELED'],
  ['size', 'ERR_FR_MAX_BODY_LENGTH_EXCEEDED'],
  // postgres.js
  ['outage', 'CONNECT_TIMEOUT', 'CONNECTION_ENDED'],
  ['noAnswer', 'CONNECTION_CLOSED', 'CONNECTION_DESTROYED'],
  // mysql2 and mariadb
  ['outage', 'ER_GET_CONNECTION_TIMEOUT', 'ER_CONNECTION_TIMEOUT', 'ER_POOL_ALREADY_CLOSED'],
  ['noAnswer', 'PROTOCOL_CONNECTION_LOST', 'PROTOCOL_SEQUENCE_TIMEOUT', 'ER_CMD_CONNECTION_CLOSED'],
  ['noAnswer', 'ER_SOCKET_UNEXPECTED_CLOSE', 'ER_SOCKET_TIMEOUT', 'ER_SOCKET'],
  // MongoDB
  ['outage', 'MongoServerSelectionError', 'MongooseServerSelectionError', 'MongoNotConnectedError'],
  ['outage', 'MongoTopologyClosedError', 'MongoPoolClearedError', 'MongoWaitQueueTimeoutError'],
  ['noAnswer', 'MongoNetworkError', 'MongoNetworkTimeoutError', 'PoolClearedOnNetworkError'],
  ['noAnswer', 'MongoOperationTimeoutError', 'MongoWriteConcernError'],
  // ioredis and the ORMs
  ['outage', 'MaxRetriesPerRequestError', 'ClusterAllFailedError', 'KnexTimeoutError'],
  ['outage', 'PrismaClientInitializationError', 'CannotExecuteNotConnectedError'],
  ['outage', 'SequelizeConnectionError', 'SequelizeConnectionAcquireTimeoutError'],
  ['outage', 'SequelizeConnectionRefusedError', 'SequelizeConnectionTimedOutError'],
  // AWS, which answers 400 to most of these
  ['outage', 'CredentialsProviderError', 'ExpiredToken', 'ExpiredTokenException'],
  ['outage', 'UnrecognizedClientException', 'InvalidClientTokenId', 'InvalidAccessKeyId'],
  ['throttled', 'Throttling', 'ThrottlingException', 'ThrottledException', 'RequestThrottled'],
  ['throttled', 'ProvisionedThroughputExceededException', 'RequestLimitExceeded', 'SlowDown'],
  ['size', 'BatchRequestTooLong', 'TooManyEntriesInBatchRequest', 'EntityTooLarge'],
  // The buffer
  ['noAnswer', 'BUFFER_PROCESSING_TIMEOUT'],
  ['throttled', 'BUFFER_RETRY_AFTER'],
]);

/** Errors that have only a message. Each is matched from its start, where no item is quoted. */
const WORDED: readonly [Evidence, RegExp][] = [
  // Node
  ['outage', /^Client network socket disconnected before secure TLS/],
  // pg and PgBouncer
  ['outage', /^(timeout exceeded when trying to connect|timeout expired$|Cannot use a pool after)/],
  ['outage', /^(Connection terminated due to connection timeout|Client .* is not queryable$)/],
  ['outage', /^(query_wait_timeout|client_login_timeout|no more connections allowed)/],
  ['outage', /^(server login has been failing|pgbouncer cannot connect|SASL auth\w+ failed)/],
  ['noAnswer', /^(Connection terminated|Query read timeout$|query_timeout$|server conn crashed)/],
  // mysql2
  ['outage', /^(Pool is closed|Queue limit reached|No connections available)\.$/],
  ['outage', /^Can't add new command when connection is in closed state/],
  // Mongoose
  ['outage', /^Operation `\S+` buffering timed out/],
  // Redis and ioredis
  ['outage', /^(LOADING|READONLY|MASTERDOWN|CLUSTERDOWN|NOREPLICAS|MISCONF|NOAUTH|WRONGPASS) /],
  ['outage', /^(OOM command not allowed|BUSY \w+ is busy|ERR max number of clients)/],
  ['outage', /^Stream isn't writeable/],
  ['noAnswer', /^(Connection is closed\.|Command timed out)$/],
];

// One item can bring a 403 from a firewall, a 404 by its id, and a 500 by anything.
const HTTP = byKey([
  ['data', 400, 422],
  ['size', 413, 414, 431],
  ['throttled', 429, 529],
  ['outage', 401, 407, 502, 503, 507, 521, 522, 523],
  ['noAnswer', 408, 504, 524],
]);

const GRPC_EXHAUSTED = 8;
const GRPC_UNAVAILABLE = 14;
const GRPC = byKey([
  ['data', 3, 6, 11], // INVALID_ARGUMENT, ALREADY_EXISTS, OUT_OF_RANGE
  ['noAnswer', 1, 4], // CANCELLED, DEADLINE_EXCEEDED
  ['throttled', GRPC_EXHAUSTED],
  ['outage', 10, GRPC_UNAVAILABLE, 16], // ABORTED, UNAUTHENTICATED
]);

/** What this error says, not counting those that it wraps. Undefined if it is not known. */
export function networkEvidence(error: object): Evidence | undefined {
  if (failedToConnect(error)) return 'outage';
  const message = textOf(error, 'message');
  return (
    WORDED.find(([, start]) => start.test(message))?.[0] ??
    NAMED.get(textOf(error, 'code')) ??
    NAMED.get(textOf(error, 'name')) ??
    grpc(error) ??
    http(error)
  );
}

/** Nothing was sent, whatever the code: a timeout here is not a call without an answer. */
function failedToConnect(error: object): boolean {
  // Node lists one error for each address that it tried.
  const first = fieldOf(fieldOf(error, 'errors'), 0);
  const step = textOf(error, 'syscall') || textOf(first, 'syscall');
  if (step === 'connect' || step === 'getaddrinfo') return true;
  // got names the step that timed out.
  const isTimeout = textOf(error, 'code') === 'ETIMEDOUT';
  return isTimeout && /^(lookup|connect|secureConnect)$/.test(textOf(error, 'event'));
}

// Its codes are small numbers, so the error must show where it comes from.
function grpc(error: object): Evidence | undefined {
  const details = fieldOf(error, 'details');
  if (typeof details !== 'string' || !isObject(fieldOf(error, 'metadata'))) return undefined;
  const code = fieldOf(error, 'code');
  if (code === GRPC_EXHAUSTED && /larger than|too large/.test(details)) return 'size';
  const wasSent = /^(Connection dropped|(read|write) E[A-Z]+|Write error)/.test(details);
  return code === GRPC_UNAVAILABLE && wasSent ? 'noAnswer' : GRPC.get(code);
}

function http(error: object): Evidence | undefined {
  const aws = fieldOf(fieldOf(error, '$metadata'), 'httpStatusCode');
  if (aws !== undefined) return aws === 400 ? undefined : HTTP.get(aws);
  const status = [error, fieldOf(error, 'response')]
    .flatMap((holder) => [fieldOf(holder, 'status'), fieldOf(holder, 'statusCode')])
    .find((value) => typeof value === 'number');
  return HTTP.get(status);
}
