import type { WaitingItems } from '../lanes/waiting-items.js';
import { callbackFailed } from '../model/errors/errors.js';
import { keyId } from '../model/key-id.js';
import { placeOf } from '../model/route.js';
import type { AdmissionSettings } from '../options/option-checks.js';
import type { Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import { Drops, Overflow } from './overflow.js';
import {
  IGNORED,
  type Need,
  ONE,
  partSize,
  type PreparedWrite,
  readParts,
  type StoredWrite,
} from './prepare.js';
import type { Room } from './room.js';

const PART = 10_000;

/** A kind's side of one bulk write: it takes the members, and keeps as little as it can of them. */
export interface Bulk<M, T> {
  add(member: M): void;
  /** The least room that the members so far need. */
  readonly need: Need;
  writes(): PreparedWrite<T>[];
}

/**
 * Decides whether a write gets in.
 *
 *     prepare ─▶ the limits ─┬─ it fits ───────────────────────▶ commit ─▶ tell the listeners
 *     (the user's            ├─ overflow drops ─▶ Overflow ────────▲
 *      functions)            ├─ it is awaited ──▶ WaitingWriters ──┘
 *                            └─ else ───────────▶ BufferFullError
 *
 * All that may throw comes before the commit, so a throw has written nothing.
 */
export class Intake<T> {
  readonly drops: Drops;
  readonly permits: Permits | undefined;
  private readonly guard = this.room.guard;
  private readonly writeEvent = this.runtime.events.topics.write;
  /** Absent under `overflow: 'reject'`. */
  private readonly overflow: Overflow<T> | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly room: Room<T>,
    private readonly items: WaitingItems<T>,
  ) {
    const { name, overflow, admission } = settings;
    this.drops = new Drops(runtime, 'item', `it is full and overflow is '${overflow}'`);
    this.overflow =
      overflow === 'reject' ? undefined : new Overflow(settings, room, items, this.drops);
    this.permits = admission && new Permits(name, admission);
  }

  /** Whether no listener, waiting writer or letter has a stake in when a write is stored. */
  get isSimple(): boolean {
    return this.room.isUncontested && !this.writeEvent.isHeard;
  }

  /** Returns whether it was taken. One that simply fits is spared the lists of a bulk write. */
  writeOne(prepare: () => PreparedWrite<T>): boolean {
    const write = this.guard.check(ONE, prepare);
    if (this.permits !== undefined || !this.isSimple || !this.room.takes(write)) {
      return this.write(ONE, () => [write]) > 0;
    }
    write.commit(false);
    this.room.noteWrite(write);
    return write.item !== IGNORED;
  }

  /**
   * Writes an iterable of any length, in memory that the buffer's own limits bound, and returns how
   * many members were taken. `begin` is told whether more than one part is coming.
   */
  writeAll<M>(
    call: string,
    members: Iterable<M>,
    begin: (isLong: boolean) => Bulk<M, T>,
    copy?: (member: M) => M,
  ): number {
    const { name, capacity, overflow } = this.settings;
    const size = overflow === 'reject' ? Math.min(capacity + 1, PART) : partSize(capacity);
    const parts = readParts(name, call, members, size, copy);
    try {
      const first = this.next(parts)!;
      const isLong = first.length > PART || (first.length === size && !Array.isArray(members));
      if (overflow === 'reject' && isLong) return this.writeWhole(first, parts, begin);
      let taken = 0;
      for (let part: M[] | undefined = first; part !== undefined; part = this.next(parts)) {
        if (part === first || part.length > 0) taken += this.writePart(part, begin);
      }
      return taken;
    } finally {
      parts.return();
    }
  }

  /** Runs `commitAll`, tells listeners of what it committed, and returns how many stored anything. */
  commit(commitAll: () => readonly StoredWrite<T>[]): number {
    let stored = 0;
    this.items.ledger.atomically(() => {
      for (const write of commitAll()) stored += this.announce(write) ? 1 + (write.folded ?? 0) : 0;
    });
    this.room.update();
    return stored;
  }

  /** Refuses the writes that wait for room, and all that come later. */
  refuse(error: () => Error): void {
    this.guard.close(error);
    this.room.writers.refuseAll(error);
  }

  /** The buffer has stopped. */
  close(): void {
    this.room.close();
    this.drops.warn();
  }

  private write(items: { readonly length: number }, prepare: () => PreparedWrite<T>[]): number {
    const { overflow } = this;
    const writes = this.guard.check(items, () => {
      const all = prepare();
      if (overflow === undefined) this.room.assertTakes(all);
      this.permits?.take(all);
      return all;
    });
    overflow?.letEarlierIn(writes);
    return this.commit(() => {
      if (overflow !== undefined) return overflow.commitWhatFits(writes);
      for (const write of writes) write.commit(false);
      return writes;
    });
  }

  private announce({ item, route }: StoredWrite<T>): boolean {
    if (item === IGNORED) return false;
    const { name: buffer, partitions } = this.settings;
    if (this.writeEvent.isHeard)
      this.writeEvent.emit({ buffer, ...placeOf(route, partitions), item });
    return true;
  }

  /** An iterator that throws counts as one rejected item. */
  private next<M>(parts: Iterator<M[], void>): M[] | undefined {
    try {
      return parts.next().value ?? undefined;
    } catch (error) {
      throw this.guard.rejected(error);
    }
  }

  private writePart<M>(part: M[], begin: (isLong: boolean) => Bulk<M, T>): number {
    return this.write(part, () => {
      const bulk = begin(false);
      for (const member of part) bulk.add(member);
      return bulk.writes();
    });
  }

  /** All or nothing, and reading ends as soon as it is plain that all cannot fit. */
  private writeWhole<M>(
    first: M[],
    rest: Iterator<M[], void>,
    begin: (isLong: boolean) => Bulk<M, T>,
  ): number {
    const read = { length: first.length };
    return this.write(read, () => {
      const bulk = begin(true);
      for (let part: M[] | void = first; part !== undefined; part = rest.next().value) {
        if (part !== first) read.length += part.length;
        part.forEach((member, index) => {
          bulk.add(member);
          if ((index + 1) % PART === 0) this.room.assertTakes([bulk.need]);
        });
        this.room.assertTakes([bulk.need]);
      }
      return bulk.writes();
    });
  }
}

/** The `admission` option: each item of a write needs a permit from the limiter of its key. */
class Permits {
  constructor(
    private readonly buffer: string,
    private readonly admission: AdmissionSettings,
  ) {}

  /** Takes a permit for each write, or throws and takes none. */
  take(writes: readonly { readonly subject: unknown }[]): void {
    const { limiter } = this.admission;
    const keys = writes.map(({ subject }) => this.keyOf(subject));
    if (keys.length > 1) this.assertAllAvailable(keys);
    for (const key of keys) {
      const retryAfterMs = limiter.tryAcquire(key);
      if (retryAfterMs > 0) throw limiter.limitedError(key, retryAfterMs);
    }
  }

  private assertAllAvailable(keys: readonly unknown[]): void {
    const { limiter } = this.admission;
    const counts = new Map<unknown, number>();
    for (const key of keys) counts.set(key, (counts.get(key) ?? 0) + 1);
    let longest = { key: undefined as unknown, waitMs: 0 };
    for (const [key, count] of counts) {
      const { waitMs = 0, most = Infinity } = limiter.outlook?.(key, count) ?? {};
      if (count > most) {
        const error = limiter.limitedError(key, Math.max(1, waitMs));
        const need = `needs ${count} permits of one key, whose limiter never has more than ${most}`;
        Reflect.set(error, 'message', `The bulk write ${need}. Split it: no wait will help.`);
        throw error;
      }
      if (waitMs > longest.waitMs) longest = { key, waitMs };
    }
    if (longest.waitMs > 0) throw limiter.limitedError(longest.key, longest.waitMs);
  }

  private keyOf(subject: unknown): unknown {
    const { key: keyOf } = this.admission;
    let key: unknown;
    try {
      key = keyOf(subject);
    } catch (error) {
      throw callbackFailed(this.buffer, 'admission.key', error);
    }
    // By identity, a key such as [tenant, region] would get a fresh limiter at every write.
    return typeof key === 'object' ? keyId(this.buffer, key) : key;
  }
}
