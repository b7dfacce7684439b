import type { Settings } from '../options/settings.js';
import type { Admission } from './admission.js';
import { partSize, readParts } from './arguments.js';
import type { PreparedWrite } from './prepared-write.js';
import type { Room } from './room.js';
import type { WriteGuard } from './write-guard.js';

const PART = 10_000;

/** A kind's side of one bulk write: it takes the members, and keeps as little as it can of them. */
export interface Bulk<M, T> {
  add(member: M): void;
  /** The least room that the members so far need. */
  readonly need: { readonly items: number; readonly bytes: number };
  writes(): PreparedWrite<T>[];
}

/** Writes an iterable of any length, in memory that the buffer's own limits bound. */
export class BulkWrites<T> {
  constructor(
    private readonly settings: Pick<Settings, 'name' | 'capacity' | 'overflow'>,
    private readonly guard: Pick<WriteGuard, 'rejected'>,
    private readonly admission: Pick<Admission<T>, 'write'>,
    private readonly room: Pick<Room, 'assertLeavesRoomFor'>,
  ) {}

  /** Returns how many members were taken. `begin` is told whether more than one part is coming. */
  write<M>(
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

  /** An iterator that throws counts as one rejected item. */
  private next<M>(parts: Iterator<M[], void>): M[] | undefined {
    try {
      return parts.next().value ?? undefined;
    } catch (error) {
      throw this.guard.rejected(error);
    }
  }

  private writePart<M>(part: M[], begin: (isLong: boolean) => Bulk<M, T>): number {
    return this.admission.write(part, () => {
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
    return this.admission.write(read, () => {
      const bulk = begin(true);
      for (let part: M[] | void = first; part !== undefined; part = rest.next().value) {
        if (part !== first) read.length += part.length;
        part.forEach((member, index) => {
          bulk.add(member);
          if ((index + 1) % PART === 0) this.room.assertLeavesRoomFor([bulk.need]);
        });
        this.room.assertLeavesRoomFor([bulk.need]);
      }
      return bulk.writes();
    });
  }
}
