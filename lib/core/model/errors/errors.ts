import { BufferError } from '../../../flow/errors/buffer.error.js';
import { describeValue } from '../../../flow/errors/describe-value.js';

/** How every message about a buffer opens. */
export function label(buffer: string): string {
  return `Buffer "${buffer}"`;
}

/** There is no room for the write. Code `BUFFER_FULL`. */
export class BufferFullError extends BufferError {
  constructor(
    readonly buffer: string,
    /** The option whose limit was reached, `'disk'` for a journal's volume, or `'heap'`. */
    readonly limit:
      | 'capacity'
      | 'capacityBytes'
      | 'maxWaiters'
      | 'maxBytes'
      | 'disk'
      | 'heap'
      | 'maxGroups'
      | 'groupCapacity',
    detail: string,
  ) {
    super('BUFFER_FULL', `${label(buffer)} is full: ${detail}.`);
  }
}

/** The buffer is stopping or has stopped. Code `BUFFER_CLOSED`. */
export class BufferClosedError extends BufferError {
  constructor(
    readonly buffer: string,
    detail: string,
    options?: { cause?: unknown },
  ) {
    super('BUFFER_CLOSED', `${label(buffer)} is closed: ${detail}.`, options);
  }
}

/** The call would wait for a delivery that cannot begin until boot ends. Code `BUFFER_NOT_READY`. */
export class BufferNotReadyError extends BufferError {
  constructor(
    readonly buffer: string,
    call: string,
  ) {
    super(
      'BUFFER_NOT_READY',
      `${label(buffer)} delivers nothing until every onModuleInit has run, so ${call} would ` +
        'hang the boot. Write without waiting, or wait in onApplicationBootstrap. In a ' +
        'test, await init() first.',
    );
  }
}

/** A write's or a flush's wait ran out of time. Code `BUFFER_TIMEOUT`. */
export class BufferTimeoutError extends BufferError {
  /** For a write: false if its item never lands, so that sending it again cannot double it. */
  declare readonly maybeDelivered?: boolean;

  constructor(
    readonly buffer: string,
    waitingFor: string,
    readonly timeoutMs: number,
    write?: { maybeDelivered: boolean; detail?: string },
  ) {
    const fact = `${label(buffer)}: gave up on ${waitingFor} after ${timeoutMs} ms.`;
    super('BUFFER_TIMEOUT', write?.detail ? `${fact} ${write.detail}` : fact);
    if (write !== undefined) Object.assign(this, { maybeDelivered: write.maybeDelivered });
  }
}

/** The caller's signal ended a wait; `cause` is its reason. Code `BUFFER_ABORTED`. */
export class BufferAbortedError extends BufferError {
  constructor(
    readonly buffer: string,
    waitingFor: string,
    cause: unknown,
  ) {
    super('BUFFER_ABORTED', `${label(buffer)}: the wait for ${waitingFor} was aborted.`, { cause });
  }
}

/** Why a call was refused. */
export type BufferInputCode =
  | 'BUFFER_INVALID_ARGUMENT'
  | 'BUFFER_INVALID_KEY'
  | 'BUFFER_ITEM_TOO_LARGE'
  | 'BUFFER_UNENCODABLE'
  | 'BUFFER_VALIDATION'
  | 'BUFFER_CALLBACK_FAILED'
  | 'BUFFER_UNSUPPORTED';

/** The call was refused for what it was given, and changed nothing. */
export class BufferInputError extends BufferError {
  declare readonly code: BufferInputCode;
  /** For a bulk write that fails `validate`: the place of the first bad member, from 0. */
  declare readonly index?: number;

  constructor(
    code: BufferInputCode,
    readonly buffer: string,
    detail: string,
    options?: { cause?: unknown },
  ) {
    super(code, `${label(buffer)}: ${detail}.`, options);
  }
}

/** The error for a write whose key, size or merge function threw. */
export function callbackFailed(buffer: string, option: string, cause: unknown): BufferInputError {
  return new BufferInputError('BUFFER_CALLBACK_FAILED', buffer, `${option} threw`, { cause });
}

/** The error for an argument that breaks its rule. */
export function invalidArgument(buffer: string, rule: string, value: unknown): BufferInputError {
  const detail = `${rule}; got ${describeValue(value)}`;
  return new BufferInputError('BUFFER_INVALID_ARGUMENT', buffer, detail);
}

/** An awaited item will not be processed. Code `BUFFER_ITEM_NOT_PROCESSED`. */
export class ItemNotProcessedError extends BufferError {
  /** @internal Whether it failed for a fault of its own, so that it would fail again. */
  declare readonly isBadItem?: boolean;

  constructor(
    readonly buffer: string,
    /** What became of it. For a dead letter, `cause` is the processor's error. */
    readonly outcome: 'deadLettered' | 'dropped' | 'removed',
    options?: { cause?: unknown },
  ) {
    const fate = outcome === 'deadLettered' ? 'dead-lettered' : outcome;
    super('BUFFER_ITEM_NOT_PROCESSED', `${label(buffer)}: the item was ${fate}.`, options);
  }
}

/** Not every item of `pushFrom` was stored; `cause` is the first error. Code `BUFFER_ITEMS_FAILED`. */
export class ItemsFailedError extends BufferError {
  readonly stored: number;
  readonly failed: number;

  constructor(
    readonly buffer: string,
    { stored, failed }: { stored: number; failed: number },
    cause: unknown,
  ) {
    const counts = `${failed} of the source's items failed, and ${stored} were stored`;
    super('BUFFER_ITEMS_FAILED', `${label(buffer)}: ${counts}.`, { cause });
    this.stored = stored;
    this.failed = failed;
  }
}

/** A processor call outlasted `processingTimeoutMs`. Code `BUFFER_PROCESSING_TIMEOUT`. */
export class ProcessingTimeoutError extends BufferError {
  constructor(
    readonly buffer: string,
    readonly timeoutMs: number,
  ) {
    super(
      'BUFFER_PROCESSING_TIMEOUT',
      `${label(buffer)}: the call did not settle within processingTimeoutMs (${timeoutMs} ms).`,
    );
  }
}
