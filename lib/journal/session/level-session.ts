import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import type { JournalSession, Parking, ReplayGroup, Seal } from '../../core/model/ports/journal.js';
import { RecordBook } from '../state/record-book.js';
import { LevelStore } from '../storage/level-store.js';
import { Site } from '../storage/site.js';
import { Committer } from './committer.js';
import { PayloadReader } from './payload-reader.js';
import { Reclaimer } from './reclaimer.js';
import { Recovery, type ParkedRecord } from './recovery.js';
import { Replay } from './replay.js';
import { Turns } from './turns.js';

/** One buffer's use of a journal directory, from open to close. */
export class LevelSession implements JournalSession {
  readonly opened: Promise<readonly ParkedRecord[]>;

  private readonly site: Site;
  private readonly store: LevelStore;
  private readonly book = new RecordBook(() => this.committer.schedule());
  /** Opening, reads, commits and closing never overlap. */
  private readonly turns = new Turns();
  private readonly reader: PayloadReader;
  private readonly reclaimer: Reclaimer;
  private readonly committer: Committer;
  /** Set by the first turn, unless it sets `refusal`. */
  private replay!: Replay;
  /** Why the store is not open, and never will be. */
  private refusal: Error | undefined;
  private appended = false;
  private closed: Promise<void> | undefined;

  constructor(directory: string, host: AdapterHost) {
    this.site = new Site(directory, host);
    this.store = new LevelStore(this.site);
    this.reader = new PayloadReader(this.store, this.book, this.site);
    this.reclaimer = new Reclaimer(this.store, this.book.segments, this.reader);
    this.committer = new Committer(this.book, this.store, this.reclaimer, this.turns, this.site);
    this.opened = this.turns.take(() => this.open());
  }

  get failure(): Error | undefined {
    return this.committer.failure;
  }

  read(maxRecords: number, maxBytes: number): Promise<readonly ReplayGroup[]> {
    if (this.closed) return Promise.reject(this.closedError());
    return this.turns.take(async () => {
      if (this.refusal) throw this.refusal;
      try {
        return await this.replay.next(maxRecords, maxBytes);
      } catch (error) {
        throw this.site.failure('read', error);
      }
    });
  }

  append(route: number, payload: Uint8Array): number {
    this.appended = true;
    return this.book.append(route, payload);
  }

  replace(record: number, payload: Uint8Array): void {
    this.book.replace(record, payload);
  }

  seal(seal: Seal, records: readonly number[]): void {
    this.book.seal(seal, records);
  }

  park(record: number, parking: Parking): void {
    this.book.park(record, parking);
  }

  remove(records: readonly number[]): void {
    this.book.remove(records);
  }

  sync(): Promise<void> {
    if (this.refusal) return Promise.reject(this.refusal);
    if (this.closed === undefined) return this.committer.sync();
    return this.closed.then(() => {
      if (this.committer.hasWork) throw this.closedError();
    });
  }

  close(): Promise<void> {
    return (this.closed ??= this.shutDown());
  }

  private async open(): Promise<readonly ParkedRecord[]> {
    try {
      await this.store.open();
      const recovery = new Recovery(this.book, this.site);
      await this.store.scan((key, value) => recovery.visit(key, value));
      const recovered = recovery.finish();
      this.replay = new Replay(recovered, this.reader);
      await this.reclaimer.start();
      this.committer.schedule();
      return recovered.parked;
    } catch (error) {
      this.refusal = this.site.failure('opened', error);
      this.committer.abort(this.refusal);
      await this.store.close().catch(() => undefined);
      throw this.refusal;
    }
  }

  private async shutDown(): Promise<void> {
    this.reclaimer.stop();
    try {
      await this.committer.stop();
    } finally {
      await this.store.close();
    }
    if (this.refusal && this.appended) throw this.refusal;
  }

  private closedError(): Error {
    return this.site.error('BUFFER_JOURNAL_IO', 'is closed');
  }
}
