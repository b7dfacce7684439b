// A statement that got no answer may still be on the server, where it holds a connection and could
// land after a later one. So it is hunted down there, and its lane sends nothing until it is gone.
//
//   abort → the client stops it, if it can → cancelled by its tag → fenced off → the lane goes on
import { randomUUID } from 'node:crypto';
import type { BatchContext } from '../core/index.js';
import { fieldOf } from '../core/model/errors/error-chain.js';
import { hasMethods } from '../flow/options/checks.js';
import { untilAborted } from '../sink/calls.js';
import { canStop, execute, GRACE_MS, type PostgresClient, type Statement } from './client.js';
import { PostgresTableError, sqlStateOf } from './errors.js';

/** A statement that can be found again. */
export interface Tagged extends Statement {
  /** From `newTag`. */
  readonly tag?: string;
  /** Makes the statement change nothing, should it reach the server only later. */
  readonly fence?: Statement;
}

export const newTag = (): string => randomUUID();

const SEARCH_TIMEOUT_MS = 3000;
/** How long a search that its client cannot stop is waited for, before another is sent. It doubles. */
const PATIENCE_MS = 60_000;
const PAUSE_MS = 50;
/** How many searches are made if no later call waits for them. */
const SEARCHES_UNASKED = 5;
/** The server lacks what a search needs, or the role may not use it. */
const CANNOT_SEARCH = /^(0A|42)/;

/** For each client, the statements that each lane has left behind. */
const lanesOf = new WeakMap<PostgresClient, Map<string, Set<Straggler>>>();

/** Sends the statements of one call of a processor. */
export class Caller {
  private readonly signal: AbortSignal | undefined;
  private readonly lane: string;

  constructor(
    /** It is in no transaction of this call. */
    private readonly home: PostgresClient,
    context: Partial<BatchContext> | undefined,
    /** Opens an error's message. */
    private readonly table: string,
  ) {
    const signal = context?.signal;
    this.signal = hasMethods(signal, 'addEventListener', 'throwIfAborted') ? signal : undefined;
    this.lane = JSON.stringify([context?.buffer, context?.partition, context?.group]);
  }

  /** At an abort it rejects at once, with the signal's reason. */
  async run(statement: Tagged, client = this.home): Promise<unknown> {
    const { signal } = this;
    for (const straggler of lanesOf.get(this.home)?.get(this.lane) ?? []) {
      while (!straggler.isGone) await untilAborted(straggler.search(), signal);
    }
    signal?.throwIfAborted();
    const { tag = newTag(), values, fence } = statement;
    const running = execute(client, { sql: `/* ${tag} */ ${statement.sql}`, values }, signal);
    try {
      return await untilAborted(running, signal);
    } catch (error) {
      if (signal?.aborted || (fence !== undefined && sqlStateOf(error) === '')) {
        this.leave(new Straggler(this.home, { tag, fence, running, isStopping: canStop(client) }));
      }
      throw error;
    }
  }

  /** Runs a statement that gives one text named `answer`, which every client passes on unchanged. */
  async ask(statement: Tagged, client = this.home): Promise<string> {
    const answer = answerOf(await this.run(statement, client));
    if (answer !== undefined) return answer;
    const detail =
      'client must resolve with the rows of the statement as objects, or with { rows }';
    throw new PostgresTableError('BUFFER_POSTGRES_CLIENT', this.table, detail);
  }

  private leave(straggler: Straggler): void {
    const lanes = lanesOf.get(this.home) ?? new Map<string, Set<Straggler>>();
    const stragglers = lanes.get(this.lane) ?? new Set();
    lanesOf.set(this.home, lanes.set(this.lane, stragglers.add(straggler)));
    void straggler.gone.then(() => {
      stragglers.delete(straggler);
      if (stragglers.size === 0) lanes.delete(this.lane);
    });
    void straggler.searchUnasked();
  }
}

interface Unanswered {
  readonly tag: string;
  readonly fence: Statement | undefined;
  readonly running: Promise<unknown>;
  /** Whether its client is stopping it. */
  readonly isStopping: boolean;
}

/** A statement that nobody waits for, until it is known to have ended. */
class Straggler {
  isGone = false;
  readonly gone: Promise<void>;
  private end!: () => void;
  private readonly stopped: Promise<unknown>;
  private readonly tag: string;
  private fence: Statement | undefined;
  private searching: Promise<void> | undefined = undefined;
  private patienceMs = PATIENCE_MS;

  constructor(
    private readonly home: PostgresClient,
    { tag, fence, running, isStopping }: Unanswered,
  ) {
    this.tag = tag;
    this.fence = fence;
    this.gone = new Promise((resolve) => {
      this.end = () => {
        this.isGone = true;
        resolve();
      };
    });
    const settled = running.then(this.end, (error) => {
      if (sqlStateOf(error) !== '') this.end();
    });
    // A search before that would take a second connection.
    this.stopped = isStopping ? within(2 * GRACE_MS, settled) : Promise.resolve();
  }

  /** One step towards its end, shared by all who ask. It rejects if the server cannot be asked. */
  search(): Promise<void> {
    return (this.searching ??= this.searchWithPatience().finally(() => {
      this.searching = undefined;
    }));
  }

  async searchUnasked(): Promise<void> {
    try {
      for (let count = 0; count < SEARCHES_UNASKED && !this.isGone; count++) await this.search();
    } catch {
      // The lane's next call searches again, and reports the error.
    }
  }

  private async searchWithPatience(): Promise<void> {
    await this.stopped;
    if (this.isGone) return;
    const isInTime = await within(this.patienceMs, Promise.race([this.gone, this.step()]));
    if (!isInTime) this.patienceMs *= 2;
  }

  private async step(): Promise<void> {
    const signal = AbortSignal.timeout(SEARCH_TIMEOUT_MS);
    // The tag is sent without its comment marks, so that one search never finds another.
    const sql = `SELECT count(pg_cancel_backend(pid))::text AS answer FROM pg_stat_activity
      WHERE state = 'active' AND strpos(query, concat('/', '* ', $1::text)) > 0`;
    try {
      const found = Number(answerOf(await execute(this.home, { sql, values: [this.tag] }, signal)));
      if (found > 0) {
        await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
      } else if (this.fence === undefined) {
        this.end();
      } else {
        // It may start just before the fence is up, so one more search follows.
        await execute(this.home, this.fence, signal);
        this.fence = undefined;
      }
    } catch (error) {
      if (CANNOT_SEARCH.test(sqlStateOf(error))) this.end();
      else if (!signal.aborted) throw error;
    }
  }
}

function answerOf(result: unknown): string | undefined {
  const rows = Array.isArray(result) ? result : fieldOf(result, 'rows');
  const answer = fieldOf(fieldOf(rows, 0), 'answer');
  return typeof answer === 'string' ? answer : undefined;
}

/** Waits for `work` for so long at most, and says whether it ended. */
export async function within(ms: number, work: Promise<unknown>): Promise<boolean> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<boolean>((resolve) => (timer = setTimeout(resolve, ms, false)));
  // A long wait is for a connection, which keeps the process alive if anything should.
  if (ms >= PATIENCE_MS) timer?.unref();
  try {
    return await Promise.race([work.then(() => true), late]);
  } finally {
    clearTimeout(timer);
  }
}
