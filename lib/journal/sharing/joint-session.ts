import type {
  Allowance,
  Amount,
  DiskLimit,
  JournalRecord,
  JournalSession,
  LaneKey,
  ParkedRecord,
  Parking,
  ReplayGroup,
  Seal,
} from '../../core/model/ports/journal.js';
import { plus } from '../../core/model/ports/journal.js';
import type { LevelSession } from '../session/level-session.js';
import type { Adopter } from './adopter.js';

/**
 * A process's own journal and those that it has adopted, as one. New records go to its own; an
 * adopted record stays where it is until it has an outcome, so a crash at any point doubles none.
 */
export class JointSession implements JournalSession {
  readonly opened: Promise<void>;
  private closed: Promise<void> | undefined;

  constructor(
    private readonly own: LevelSession,
    private readonly adopter: Adopter,
    private readonly onClose: () => void,
  ) {
    this.opened = own.opened.then(() => adopter.start());
  }

  get failure(): Error | undefined {
    return this.all().find((session) => session.failure)?.failure;
  }

  get unsyncedWrites(): number {
    return this.own.unsyncedWrites;
  }

  get unsyncedBytes(): number {
    return this.own.unsyncedBytes;
  }

  get isHalfFull(): boolean {
    return this.own.isHalfFull;
  }

  get isBehind(): boolean {
    return this.own.isBehind;
  }

  get isFull(): boolean {
    return this.own.isFull;
  }

  lacksRoom(records: number, payloadBytes: number): DiskLimit | undefined {
    return this.own.lacksRoom(records, payloadBytes);
  }

  neverFits(payloadBytes: number): boolean {
    return this.own.neverFits(payloadBytes);
  }

  unread(): ReadonlyMap<LaneKey, Amount> {
    const sums = new Map<LaneKey, Amount>();
    for (const [lane, more] of this.all().flatMap((session) => [...session.unread()])) {
      sums.set(lane, plus(sums.get(lane), more));
    }
    return sums;
  }

  readLetters(): Promise<readonly ParkedRecord[]> {
    return this.firstPage((session) => session.readLetters());
  }

  read(records: number, bytes: number, allowance?: Allowance): Promise<readonly ReplayGroup[]> {
    return this.firstPage((session) => session.read(records, bytes, allowance));
  }

  spill(lane: LaneKey, records: readonly number[], kept: ReadonlySet<number>): Amount {
    return this.own.spill(lane, records, kept);
  }

  takeBack(lane: LaneKey, record: number): Amount | undefined {
    return this.own.takeBack(lane, record);
  }

  async sift(keep: (record: Omit<JournalRecord, 'id'>) => boolean): Promise<void> {
    await this.opened;
    for (const session of this.all()) {
      if (session === this.own || !session.isEmpty) await session.sift(keep);
    }
    this.adopter.closeEmpty();
  }

  append(
    route: number,
    payload: Uint8Array,
    group?: string | number,
    isConditional?: boolean,
  ): number {
    return this.own.append(route, payload, group, isConditional);
  }

  replace(record: number, payload: Uint8Array, isConditional?: boolean): void {
    this.sessionOf(record)?.replace(record, payload, isConditional);
  }

  seal(seal: Seal, records: readonly number[]): void {
    if (this.adopter.sessions.size === 0) return this.own.seal(seal, records);
    const parts = [...this.bySession(records)];
    parts.forEach(([session, members], at) => {
      // Parts would come back one by one, and under one id a sink would take only the first.
      session.seal(parts.length > 1 ? { ...seal, id: `${seal.id}-part${at}` } : seal, members);
    });
  }

  park(record: number, parking: Parking): void {
    this.sessionOf(record)?.park(record, parking);
  }

  remove(records: readonly number[]): void {
    if (this.adopter.sessions.size === 0) return this.own.remove(records);
    for (const [session, members] of this.bySession(records)) session.remove(members);
    // After the changes that belong with this one, which may be appends to the process's own.
    queueMicrotask(() => {
      if (this.closed === undefined) this.adopter.closeEmpty();
    });
  }

  sync(): Promise<void> {
    const others = [...this.adopter.sessions.values()].map((session) => session.sync());
    others.push(...this.adopter.pending);
    if (others.length === 0) return this.own.sync();
    return Promise.all([this.own.sync(), ...others]).then(() => undefined);
  }

  close(): Promise<void> {
    if (this.closed !== undefined) return this.closed;
    // The adopted ones sync the process's own as they close.
    const adopted = this.adopter.stop();
    const isAlone = this.adopter.sessions.size === 0;
    const own = isAlone ? this.own.close() : adopted.finally(() => this.own.close());
    this.closed = Promise.allSettled([own, adopted]).then(() => (this.onClose(), own));
    return this.closed;
  }

  private async firstPage<R>(
    read: (session: LevelSession) => Promise<readonly R[]>,
  ): Promise<readonly R[]> {
    await this.opened;
    for (const session of this.all()) {
      if (session !== this.own && session.isEmpty) continue;
      const page = await read(session);
      if (page.length > 0) return page;
    }
    this.adopter.closeEmpty();
    return [];
  }

  private all(): LevelSession[] {
    return [this.own, ...this.adopter.sessions.values()];
  }

  private sessionOf(record: number): LevelSession | undefined {
    return this.adopter.isAdopted(record) ? this.adopter.sessionOf(record) : this.own;
  }

  private bySession(records: readonly number[]): Map<LevelSession, number[]> {
    const parts = new Map<LevelSession, number[]>();
    for (const record of records) {
      const session = this.sessionOf(record);
      if (session === undefined) continue;
      if (parts.has(session)) parts.get(session)!.push(record);
      else parts.set(session, [record]);
    }
    return parts;
  }
}
