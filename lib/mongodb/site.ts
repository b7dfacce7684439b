// One collection on one client: what its server allows, and a session for each call.
import { fieldOf } from '../core/model/errors/error-chain.js';
import { type Call, Calls, STOP_WAIT_MS } from '../sink/calls.js';
import { Recent } from '../sink/memory.js';
import { SinkError } from '../sink/sink.error.js';
import { type Client, type Collection, type Document, FROM_PRIMARY, type Scope } from './driver.js';

const ID_COLLECTION = 'partitioned_buffer_batches';
const KEEP_IDS_S = 30 * 24 * 3600;
const CHECK_EVERY_MS = 60_000;
const DENIED = 13;
const NO_COLLECTION = 26;
const OTHER_OPTIONS = 85;

/** A write in progress. */
export interface Write {
  readonly site: Site;
  readonly collection: Collection;
  readonly rows: readonly unknown[];
  /** Whether a model makes the documents, and so may add to what the rows hold. */
  readonly isCast: boolean;
  readonly call: Call;
  readonly scope: Scope;
}

export class Site {
  readonly calls: Calls;
  /** The `_id`s that a batch's first call found taken by other documents. */
  readonly takenIds = new Recent<true>(10_000);
  /** By token: the rows that an addition without a transaction has left out. */
  readonly notAdded = new Recent<ReadonlySet<string>>(100_000);
  /** What has passed its check, and when. */
  private readonly passed = new Map<string, number>();
  private hasTransactions = false;

  constructor(
    private readonly client: Client,
    private readonly database: string,
    private readonly name: string,
    readonly target: string,
  ) {
    this.calls = new Calls(target);
  }

  /** Runs the call in a session, by which the server can be told to end it. */
  async inSession(call: Call, work: (scope: Scope) => Promise<void>): Promise<void> {
    const session = this.client.startSession();
    const kill = async (): Promise<unknown> =>
      this.client
        .db('admin')
        .command({ killSessions: [session.id] }, { signal: AbortSignal.timeout(STOP_WAIT_MS) });
    try {
      await this.calls.stoppable(call, () => work({ session, signal: call.signal }), kill);
    } finally {
      // Only now, or the next call could get this session and be ended in its place.
      await session.endSession();
    }
  }

  misset(detail: string): SinkError {
    return new SinkError('BUFFER_SINK_SETUP', this.target, detail);
  }

  /** A time series has no unique `_id`. */
  checkIdsAreUnique(): Promise<void> {
    return this.check('type', async () => {
      const options = { ...FROM_PRIMARY, nameOnly: true, authorizedCollections: true };
      const [found] = await this.client
        .db(this.database)
        .listCollections({ name: this.name }, options)
        .toArray();
      if (found?.type !== 'timeseries') return;
      throw this.misset(
        'a time series cannot tell a batch that comes again. Use a plain collection, or set once: false',
      );
    });
  }

  /** Without it, two writers can each make a document for one key, and each write reads them all. */
  async checkUniqueIndex(collection: Collection, key: readonly string[]): Promise<void> {
    if (key.includes('_id')) return;
    await this.check(JSON.stringify(key), async () => {
      let indexes: Document[] = [];
      try {
        indexes = await collection.listIndexes({ readPreference: 'primary' }).toArray();
      } catch (error) {
        if (fieldOf(error, 'code') === DENIED) return;
        if (fieldOf(error, 'code') !== NO_COLLECTION) throw error;
      }
      const covers = (index: Document): boolean =>
        index.unique === true &&
        Object.keys(index.key as Document).every((name) => key.includes(name));
      if (indexes.some(covers)) return;
      const keys = JSON.stringify(Object.fromEntries(key.map((name) => [name, 1])));
      throw this.misset(
        `no unique index has the key. Run db.getCollection(${JSON.stringify(this.name)}).createIndex(${keys}, { unique: true })`,
      );
    });
  }

  /** The collection of the batches that are stored. Undefined on a server without transactions. */
  async batchIds(): Promise<Collection | undefined> {
    await this.check('transactions', async () => {
      const hello = await this.client.db('admin').command({ hello: 1 });
      this.hasTransactions = hello.setName !== undefined || hello.msg === 'isdbgrid';
    });
    if (!this.hasTransactions) return undefined;
    const ids = this.client.db(this.database).collection(ID_COLLECTION);
    await this.check('ids', async () => {
      try {
        await ids.createIndex({ storedAt: 1 }, { expireAfterSeconds: KEEP_IDS_S });
      } catch (error) {
        // Someone has chosen another time to keep them.
        if (fieldOf(error, 'code') === OTHER_OPTIONS) return;
        if (fieldOf(error, 'code') !== DENIED) throw error;
        throw this.misset(
          `its role needs find, insert and createIndex on ${ID_COLLECTION}. Grant them, or set once: false`,
        );
      }
    });
    return ids;
  }

  /** A check that fails is made again at the next write. */
  private async check(name: string, check: () => Promise<void>): Promise<void> {
    if (performance.now() - (this.passed.get(name) ?? -Infinity) < CHECK_EVERY_MS) return;
    await check();
    this.passed.set(name, performance.now());
  }
}
