import type { JournalHost } from '../../core/model/ports/journal.js';
import type { Timer } from '../../flow/clock/clock.js';
import { LevelSession } from '../session/level-session.js';
import { isInUse, lockDirectory } from '../storage/directory-lock.js';
import { Reserve } from '../storage/reserve.js';
import type { Site } from '../storage/site.js';
import { isMarked, journalsIn } from './worker-directories.js';

const LOOK_EVERY_MS = 1000;
/** A journal that cannot be opened is tried again only at every so many looks. */
const LOOKS_PER_RETRY = 30;
/** Each adopted journal has a range of ids of its own, above those of the process's journal. */
const FIRST_ID = 2 ** 52;
const IDS_EACH = 2 ** 32;
const RANGES = 2 ** 20;

/** Opens the journals of a directory that no process holds, and closes each once it is empty. */
export class Adopter {
  /** By the number of their range of ids. */
  readonly sessions = new Map<number, LevelSession>();

  private readonly held = new Set<string>();
  /** The look at which each journal that failed to open is due again. */
  private readonly retries = new Map<string, number>();
  private readonly closings = new Set<Promise<void>>();
  private adoptions = 0;
  private looks = 0;
  private looking: Promise<unknown> = Promise.resolve();
  private timer: Timer | undefined;
  private isStopped = false;
  private readonly host: JournalHost;

  constructor(
    private readonly root: string,
    private readonly isShared: boolean,
    private readonly ownSite: Site,
    /** Syncs the process's own journal, where a redriven letter goes before it leaves another. */
    private readonly syncOwn: () => Promise<void>,
  ) {
    this.host = ownSite.host;
  }

  /** The journal of a record, unless that is the process's own. */
  sessionOf(record: number): LevelSession | undefined {
    return this.sessions.get(Math.floor((record - FIRST_ID) / IDS_EACH));
  }

  isAdopted(record: number): boolean {
    return record >= FIRST_ID;
  }

  /** Adopts all that are free. The host is told of those that follow. */
  async start(): Promise<void> {
    await (this.looking = this.look());
  }

  /** Lets go of the journals that have nothing left. */
  closeEmpty(): void {
    for (const [range, session] of this.sessions) {
      if (!session.isEmpty) continue;
      this.sessions.delete(range);
      this.letGo(session);
    }
  }

  /** The closes that have not ended. Each stands for changes that are not yet synced. */
  get pending(): Iterable<Promise<void>> {
    return this.closings;
  }

  /** Rejects if a journal's last commit fails. */
  async stop(): Promise<void> {
    this.isStopped = true;
    this.timer?.cancel();
    await this.looking;
    const closes = [...this.sessions.values()].map((session) => session.close());
    await Promise.allSettled([...closes, ...this.closings]);
    await Promise.all(closes);
  }

  private async look(onAdopt?: () => void): Promise<void> {
    let isWatching = this.isShared;
    try {
      const directories = new Set(await journalsIn(this.root));
      if (this.isShared && this.looks === 0 && !(await isMarked(this.root))) {
        directories.add(this.root);
      }
      directories.delete(this.ownSite.directory);
      isWatching ||= directories.size > 0;
      for (const directory of directories) {
        const isDue = (this.retries.get(directory) ?? 0) <= this.looks;
        if (isDue && !this.held.has(directory) && !this.isStopped)
          await this.adopt(directory, onAdopt);
      }
    } catch (error) {
      this.ownSite.reportNotAdopted(this.ownSite.at(this.root).failure('read', error));
    }
    this.looks++;
    if (!isWatching || this.isStopped) return;
    this.timer = this.host.clock.setTimer(() => {
      this.looking = this.look(this.host.onAdopt);
    }, LOOK_EVERY_MS);
    this.timer.unref();
  }

  private async adopt(directory: string, onAdopt?: () => void): Promise<void> {
    const range = this.adoptions % RANGES;
    const site = this.ownSite.at(directory);
    let session;
    try {
      // First, as most are held, and this is all that is asked of those at each look.
      const unlock = await new Reserve(site).spendOn(() => lockDirectory(site));
      session = new LevelSession(site, {
        claim: () => Promise.resolve(unlock),
        firstId: FIRST_ID + range * IDS_EACH,
        leavesNothing: true,
        beforeWrite: this.syncOwn,
      });
      await session.opened;
    } catch (error) {
      if (isInUse(error)) return;
      this.retries.set(directory, this.looks + LOOKS_PER_RETRY);
      this.ownSite.reportNotAdopted(site.failure('opened', error));
      return;
    }
    this.held.add(directory);
    if (session.isEmpty) return this.letGo(session);
    this.adoptions++;
    this.sessions.set(range, session);
    if (!this.isStopped) onAdopt?.();
  }

  private letGo(session: LevelSession): void {
    const closing = session.close().finally(() => {
      this.closings.delete(closing);
      this.held.delete(session.directory);
    });
    // Its failure is logged, and what it still holds is adopted again.
    closing.catch(() => undefined);
    this.closings.add(closing);
  }
}
