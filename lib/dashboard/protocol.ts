// What the routes and the page say to each other. It imports nothing, since a browser runs it too.

/** An action carries the instance's id in this header. */
export const INSTANCE_HEADER = 'x-buffer-instance';
/** The status for an action that was meant for another instance, and so was not done. */
export const OTHER_INSTANCE = 412;

export const ACTIONS = ['flush', 'pause', 'resume', 'redrive', 'discard'] as const;
export type Action = (typeof ACTIONS)[number];

export type Status = 'up' | 'degraded' | 'down';

/** The answer to an action, and to any request that is refused. */
export interface Notice {
  readonly message: string;
}

/** The answer of `GET api/buffers`. */
export interface Figures {
  readonly instance: {
    /** Random, and new at each start. */
    readonly id: string;
    readonly host: string;
    readonly pid: number;
    readonly uptimeMs: number;
  };
  readonly actions: boolean;
  readonly showItems: boolean;
  readonly buffers: readonly BufferFigures[];
}

/** The counts of `stats()` that are passed on. Each kind has only some. */
export const COUNTS = [
  'written',
  'size',
  'inFlight',
  'processed',
  'consumed',
  'merged',
  'removed',
  'dropped',
  'deadLettered',
  'rejected',
  'parked',
  'capacity',
  'bytes',
  'oldestAgeMs',
  'batches',
  'retries',
  'waiters',
  'reads',
  'readers',
  'subscribed',
  'demand',
] as const;
export type Count = (typeof COUNTS)[number];

export interface BufferFigures extends Readonly<Partial<Record<Count, number>>> {
  readonly name: string;
  readonly type: 'queue' | 'map' | 'counter' | 'dispenser' | 'ring';
  readonly state: string;
  readonly status: Status;
  /** Why it is not up. Each follows the buffer's name: "is full". */
  readonly reasons: readonly string[];
  readonly paused?: true;
  readonly breaker?: 'closed' | 'open' | 'halfOpen';
  readonly journal?: {
    readonly replaying: boolean;
    readonly unread?: number;
    readonly spilled?: number;
    readonly error?: string;
  };
  readonly transport?: {
    readonly role: 'both' | 'producer' | 'consumer';
    readonly connected: boolean;
    readonly backlog: number;
    readonly maxBacklog: number;
    readonly parked: number;
  };
  /** A redrive or discard of the dashboard that has not ended. */
  readonly running?: Action;
  /** These three are left out for a buffer that `?detail=` does not name. */
  readonly retryCauses?: readonly RetryCause[];
  readonly depth?: Depth;
  readonly letters?: LetterSummary;
}

/** An error that partitions or groups are retrying after. */
export interface RetryCause {
  /** Classes and codes, as in the log. */
  readonly error: string;
  /** With `showItems`: the message in one of them. */
  readonly message?: string;
}

/** The partitions or groups that hold the most. */
export interface Depth {
  readonly by: 'partition' | 'group';
  /** How many there are in all. */
  readonly count: number;
  readonly lanes: readonly LaneFigures[];
}

export interface LaneFigures {
  /** A group has one only with `showItems`. */
  readonly name?: string;
  readonly size: number;
  readonly inFlight: number;
  readonly parked?: number;
  readonly failing?: boolean;
}

/** The parked letters by error, as last counted. */
export interface LetterSummary {
  /** How many letters the counts are of: fewer than are parked in a sample, or while counting. */
  readonly examined: number;
  readonly counting: boolean;
  /** The commonest first. */
  readonly errors: readonly ErrorFigures[];
  /** Examined letters whose error is not listed. */
  readonly others: number;
  /** The class and code of the error that kept the transport's letters from being read. */
  readonly failure?: string;
}

export interface ErrorFigures {
  /** Classes and codes, as in the log. */
  readonly error: string;
  readonly reason: 'exhausted' | 'nonRetryable' | 'shutdown' | 'undecodable';
  readonly count: number;
  /** How many of them the buffer is known to try again by itself. */
  readonly automatic: number;
  /** In milliseconds since 1970. */
  readonly lastParkedAt?: number;
  /** With `showItems`. */
  readonly examples?: readonly Example[];
}

export interface Example {
  readonly item: string;
  readonly message: string;
  readonly group?: string;
}

/** The letters that a buffer holds here and in its transport. */
export function parkedIn(buffer: Pick<BufferFigures, 'parked' | 'transport'>): number {
  return (buffer.parked ?? 0) + (buffer.transport?.parked ?? 0);
}
