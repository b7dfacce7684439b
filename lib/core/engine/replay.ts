// Reads a journal for the lanes that pull from its cursor.
//
//   open ─▶ take in ───────────▶ plan ─▶ read ─▶ decode ─▶ lend to the lanes
//            ▲  survey the keys,  ▲ │                           │
//            │  park the letters, │ └─ no room: wait for a pull │
//          adopt  count the rest  └─────────────────────────────┘
//
// Each lane replays by itself, and then goes on to its new writes.
import { Waits } from '../deliver/waits.js';
import { type Cursor, type PagePlan, total, UnreadKeys } from '../lanes/cursor.js';
import type { KeyTable } from '../lanes/key-table.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { WaitingItems } from '../lanes/waiting-items.js';
import { ItemNotProcessedError } from '../model/errors/errors.js';
import type { KeyState, Version } from '../model/key-rules.js';
import { type Codec, decodeItem } from '../model/ports/codec.js';
import type { JournalRecord, JournalSession } from '../model/ports/journal.js';
import { routeHash } from '../model/route.js';
import { describeError } from '../runtime/describe-error.js';
import type { Restorer } from './restorer.js';

export class Replay<T> {
  private readonly runtime = this.lanes.runtime;
  private readonly waits = new Waits(this.runtime, this.lanes.settings.retry);
  /** How many journals have not been taken in. The first is the buffer's own. */
  private found = 1;
  /** The loading in progress, or the last. */
  private loading: Promise<void> = Promise.resolve();

  constructor(
    private readonly journal: JournalSession,
    private readonly cursor: Cursor<T>,
    private readonly lanes: LaneSet<T>,
    private readonly restorer: Restorer<T>,
    private readonly survey: KeySurvey<T> | undefined,
  ) {}

  get isRunning(): boolean {
    return this.cursor.isRunning;
  }

  /** Loads the parked letters and the first pages, so that new writes are compared with them. */
  async open(halt: AbortSignal): Promise<void> {
    halt.addEventListener('abort', () => (this.waits.halt(halt.reason), this.cursor.pull()));
    const warn = (): void => this.warnIfUncounted();
    halt.addEventListener('abort', warn);
    try {
      await this.journal.opened;
      while (await this.step());
    } finally {
      halt.removeEventListener('abort', warn);
    }
    if (!this.waits.isHalted) this.endIfDone();
  }

  /** Another process's journal has been added to this one's. */
  adopt(): void {
    this.found++;
    this.cursor.isRunning = true;
    this.cursor.pull();
  }

  /** Serves the lanes from now on. */
  begin(): void {
    this.loading = this.keepLoading();
  }

  /** Resolves when the replay is over, or can go no further for now. */
  async whenSettled(): Promise<void> {
    for (let loading; loading !== this.loading;) await (loading = this.loading);
  }

  /** The stop's counts would otherwise pass for all that the journal holds. */
  private warnIfUncounted(): void {
    if (this.cursor.isCounted) return;
    const rest = 'Whatever earlier runs left there is not counted, and stays for the next start.';
    this.runtime.log.warn('uncounted', () => `stopped before its journal was read. ${rest}`);
  }

  private async keepLoading(): Promise<void> {
    const { cursor, lanes, waits } = this;
    for (let failures = 0; cursor.isRunning && !waits.isHalted;) {
      try {
        if (await this.step()) continue;
      } catch (error) {
        this.runtime.log.error(
          'read',
          () => `its journal cannot be read (${describeError(error)}).`,
        );
        await waits.backoff(++failures);
        continue;
      }
      if (waits.isHalted) return;
      this.endIfDone();
      if (this.found > 0 || this.plan() !== undefined) continue;
      if (this.isStuck) break;
      void lanes.whenQuiet().then(() => this.isStuck && cursor.pull());
      await cursor.nextPull();
    }
    if (!waits.isHalted) void cursor.nextPull().then(() => this.begin());
  }

  /** Whether no lane will make room by delivering. */
  private get isStuck(): boolean {
    const { spills } = this.lanes.settings;
    return this.lanes.all.every(
      (lane) =>
        lane.isHalted || !(lane.hasLoans || (spills && lane.isReplaying && lane.taken.size > 0)),
    );
  }

  /** Takes in what has been found, or loads a page. Resolves with false if neither is due. */
  private async step(): Promise<boolean> {
    const { journal, cursor, restorer, waits } = this;
    if (waits.isHalted) return false;
    if (this.found > 0) {
      await this.takeIn(this.found);
      return true;
    }
    const plan = this.plan();
    if (plan === undefined) return false;
    const page = await journal.read(plan.most.records, plan.most.bytes, plan.allowance);
    const decoded = await restorer.decode(page.map(({ records }) => records));
    if (waits.isHalted) return false;
    const { isShared } = cursor;
    this.lanes.ledger.atomically(() => {
      page.forEach((group, at) => restorer.lend(group, decoded[at]!, isShared));
      this.count();
    });
    return true;
  }

  private async takeIn(journals: number): Promise<void> {
    const { journal, restorer, survey, waits } = this;
    const { records } = total(journal.unread());
    const keys = records > 0 ? await survey?.run(records) : undefined;
    for (let page; !waits.isHalted && (page = await journal.readLetters()).length > 0;) {
      const [letters] = await restorer.decode([page]);
      if (!waits.isHalted) restorer.letters.add(letters!);
    }
    if (waits.isHalted) return;
    if (keys !== undefined && !survey!.apply(keys)) this.cursor.isInOneOrder = true;
    this.lanes.ledger.atomically(() => {
      this.found -= journals;
      restorer.letters.finish();
      this.count();
    });
  }

  private plan(): PagePlan | undefined {
    return this.cursor.plan((key) => this.lanes.withKey(key)?.taken.size ?? 0);
  }

  private count(): void {
    this.cursor.count(this.journal.unread());
    this.lanes.followCursor();
  }

  /** Ends the replay if nothing is left, and lets each lane go on that has nothing to wait for. */
  private endIfDone(): void {
    const { cursor } = this;
    if (!cursor.hasUnread && !cursor.hasLoans && this.found === 0) {
      // Any that is left was damaged on disk.
      if (cursor.awaited.size > 0)
        cursor.abandon(new ItemNotProcessedError(this.runtime.name, 'removed'));
      cursor.end();
      this.survey?.end();
    }
    this.lanes.followCursor();
  }
}

type Stored = Omit<JournalRecord, 'id'>;

/**
 * Looks through all that a Map's or Counter's journal has unread, before any of it is delivered.
 * An earlier start may have taken a write without having loaded the older records of its key.
 */
export class KeySurvey<T> {
  private isRegular = true;

  constructor(
    private readonly journal: JournalSession,
    private readonly codec: Codec,
    private readonly keys: KeyTable<unknown, unknown, T>,
    private readonly items: WaitingItems<T>,
    private readonly partitions: number,
  ) {}

  /** Reads the journal through. New writes heed its keys once `apply` has been called. */
  async run(records: number): Promise<UnreadKeys> {
    const unread = new UnreadKeys(records);
    this.isRegular = true;
    await this.sift((id, _, { route }) => (this.compare(route, unread.add(id, route)), true));
    if (unread.repeats.size > 0) await this.dropStale(unread);
    return unread;
  }

  /** Returns whether each key has all its records, those that wait included, in one lane. */
  apply(unread: UnreadKeys): boolean {
    const { keys } = this;
    for (const item of this.items.dump()) {
      const { id } = keys.read(item);
      const waiting = keys.latest(id);
      if (waiting !== undefined) this.compare(routeHash(waiting.route), unread.routeOf(id));
    }
    keys.unread = unread;
    return this.isRegular;
  }

  end(): void {
    this.keys.unread = undefined;
  }

  private compare(route: number, other = route): void {
    this.isRegular &&= route % this.partitions === other % this.partitions;
  }

  /** Removes each `putNewer` that would have been ignored, had its key been loaded. */
  private async dropStale(unread: UnreadKeys): Promise<void> {
    const versions = new Map<unknown, Version>();
    await this.sift((id, state, stored) => {
      if (!unread.repeats.has(id)) return true;
      // Where format 1 does not say, an entry that was updated may have begun with a `put`.
      const isConditional = stored.isConditional ?? (state.isConditional && state.updates === 0);
      const isStale = isConditional && state.version <= (versions.get(id) ?? -Infinity);
      if (isStale) unread.remove(id);
      else versions.set(id, state.version);
      return !isStale;
    });
  }

  private sift(
    keep: (id: unknown, state: KeyState<unknown>, stored: Stored) => boolean,
  ): Promise<void> {
    return this.journal.sift((stored) => {
      let entry;
      try {
        entry = this.keys.read(decodeItem(this.codec, stored.payload) as T);
      } catch {
        // It is reported when it is loaded.
        return true;
      }
      return keep(entry.id, entry.state, stored);
    });
  }
}
