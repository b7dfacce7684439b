import { label } from '../core/model/errors/errors.js';
import { nameError } from '../core/runtime/describe-error.js';
import { BufferError } from '../flow/errors/buffer.error.js';

/**
 * - `BUFFER_TRANSPORT_MISMATCH`: Redis knows the buffer by another kind or partition count.
 * - `BUFFER_TRANSPORT_DENIED`: Redis refused the credentials, or a command to that user.
 * - `BUFFER_TRANSPORT_UNAVAILABLE`: Redis cannot be reached, or failed a command.
 * - `BUFFER_UNDECODABLE`: in a dead letter, a job that could not be read.
 * - `BUFFER_STALLED`: in a dead letter, a batch whose workers kept dying or losing their lock.
 */
export type TransportErrorCode =
  | 'BUFFER_TRANSPORT_MISMATCH'
  | 'BUFFER_TRANSPORT_DENIED'
  | 'BUFFER_TRANSPORT_UNAVAILABLE'
  | 'BUFFER_UNDECODABLE'
  | 'BUFFER_STALLED';

/** A failure of the transport. It has no `cause`, since a Redis error may quote the password. */
export class TransportError extends BufferError {
  declare readonly code: TransportErrorCode;

  constructor(
    code: TransportErrorCode,
    readonly buffer: string,
    /** The message without the buffer's name. */
    readonly detail: string,
  ) {
    super(code, `${label(buffer)}: ${detail}.`);
  }
}

const CHECK_CREDENTIALS = 'check the user and password in connection';
const CHECK_ACL = "the user's ACL forbids a command or a key that the transport needs";
const CLOSED = 'the other end closed the connection, as Redis does at maxclients or without TLS';
const NO_HOST = 'the host in connection cannot be looked up';
const IS_CLUSTER = 'it is a cluster, so connection must be an ioredis Cluster';
const BAD_CERTIFICATE = 'its TLS certificate is not trusted; see tls.ca in connection';

/** What the codes of Redis and of the network mean to an operator. */
const MEANINGS: Readonly<Record<string, string>> = {
  WRONGPASS: CHECK_CREDENTIALS,
  NOAUTH: CHECK_CREDENTIALS,
  NOPERM: CHECK_ACL,
  DENIED: 'it is in protected mode, and takes local connections only',
  OOM: 'it is at maxmemory',
  READONLY: 'it is a replica, so the transport reconnects until it finds the primary',
  MASTERDOWN: 'it is a replica that has lost its primary',
  NOREPLICAS: 'it has fewer replicas than min-replicas-to-write',
  MISCONF: 'it cannot write to its disk',
  LOADING: 'it is loading its data',
  BUSY: 'a script is holding it up',
  WRONGTYPE: "something else has written to one of this buffer's keys",
  CLUSTERDOWN: 'the cluster does not serve this slot',
  MOVED: IS_CLUSTER,
  ASK: IS_CLUSTER,
  ECONNREFUSED: 'nothing listens at its address',
  ENOENT: 'nothing listens at its path',
  ECONNRESET: CLOSED,
  EPIPE: CLOSED,
  ETIMEDOUT: 'its address does not answer',
  EHOSTUNREACH: 'there is no route to its host',
  ENETUNREACH: 'there is no route to its host',
  ENOTFOUND: NO_HOST,
  EAI_AGAIN: NO_HOST,
  EMFILE: 'this process has too many open files',
  DEPTH_ZERO_SELF_SIGNED_CERT: BAD_CERTIFICATE,
  SELF_SIGNED_CERT_IN_CHAIN: BAD_CERTIFICATE,
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: BAD_CERTIFICATE,
  CERT_HAS_EXPIRED: 'its TLS certificate has expired',
  ERR_TLS_CERT_ALTNAME_INVALID: 'its TLS certificate is for another host',
  ERR_SSL_WRONG_VERSION_NUMBER: 'it does not speak TLS',
};

/** Codes for failures that come without one, or as a bare ERR. The first match counts. */
const PHRASES: readonly (readonly [RegExp, code: string, meaning?: string])[] = [
  [/^ERR max number of clients/, 'ERR', 'it is at maxclients'],
  [/^ERR .*(user executing the script|ACL failure in script)/, 'NOPERM'],
  [/^ERR invalid password/, 'WRONGPASS'],
  [/^ERR DB index is out of range/, 'ERR', 'it has no such db'],
  [/^ERR SELECT is not allowed/, 'ERR', 'a cluster has only db 0'],
  [/^ERR unknown (Redis )?command/i, 'ERR', 'it lacks a command that the transport needs'],
  [/^All sentinels are unreachable/, 'no Sentinel', 'none answers, or none knows the name'],
  [/^Failed to refresh slots cache/, 'no node', 'no node of the cluster answers'],
  [/^Protocol error/, 'bad reply', 'what answers at its address is not Redis'],
  [/^Connection is closed/, 'closed', 'the connection was closed'],
  [/^(Missing lock|Lock mismatch) for job/, 'lost lock', 'the batch will be delivered again'],
  [/^Missing key for job/, 'missing job', 'it was finished elsewhere, or Redis has lost it'],
];

const DENIALS = new Set(['WRONGPASS', 'NOAUTH', 'NOPERM']);

interface Failure {
  readonly code: string;
  readonly meaning?: string;
}

/**
 * Nothing of the error's text is passed on. It may hold the password or an item: Redis quotes a
 * command that it refuses, and ioredis attaches the arguments.
 */
function identify(error: unknown): Failure {
  const { name, message, code, lastNodeError } = Object(error) as Record<string, unknown>;
  if (lastNodeError) return identify(lastNodeError);
  const text = String(message);
  const phrase = PHRASES.find(([pattern]) => pattern.test(text));
  if (phrase) return { code: phrase[1], meaning: phrase[2] ?? MEANINGS[phrase[1]] };
  // Redis 6 wraps the error of a command inside a script.
  const reply = /^(?:ERR Error running script.*?: -)?([A-Z]+)\b/.exec(text)?.[1];
  const known = name === 'ReplyError' ? reply : code;
  if (typeof known === 'string' && Object.hasOwn(MEANINGS, known)) {
    return { code: known, meaning: MEANINGS[known] };
  }
  return { code: (name === 'ReplyError' && reply) || nameError(error) };
}

/** Whether the server that answered is a replica. */
export function isFromReplica(error: unknown): boolean {
  return ['READONLY', 'MASTERDOWN'].includes(identify(error).code);
}

/** Names an error of ioredis or BullMQ by its code and what that means. */
export function nameFailure(error: unknown): string {
  if (error instanceof TransportError) return error.detail;
  const { code, meaning } = identify(error);
  return meaning === undefined ? code : `${code}: ${meaning}`;
}

/** The error that users may see in place of one from ioredis or BullMQ. */
export function toTransportError(buffer: string, error: unknown): TransportError {
  if (error instanceof TransportError) return error;
  const { code, meaning } = identify(error);
  if (!DENIALS.has(code)) return unavailable(buffer, `Redis failed (${nameFailure(error)})`);
  const detail = `Redis denied access (${code}); ${meaning}`;
  return new TransportError('BUFFER_TRANSPORT_DENIED', buffer, detail);
}

export function unavailable(buffer: string, detail: string): TransportError {
  return new TransportError('BUFFER_TRANSPORT_UNAVAILABLE', buffer, detail);
}
