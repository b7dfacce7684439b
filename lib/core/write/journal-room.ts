import { BufferFullError } from '../model/errors/errors.js';
import type { DiskLimit, JournalSession } from '../model/ports/journal.js';
import type { PreparedWrite } from './prepared-write.js';

export type Stored = Partial<Pick<PreparedWrite<unknown>, 'payload'>>;

const LIMITS: Record<DiskLimit, string> = {
  maxBytes: 'its journal has reached maxBytes',
  disk: "its journal's volume has no more room",
};

/** Holds writes against the room that a journal has on disk. */
export class JournalRoom {
  constructor(
    private readonly buffer: string,
    private readonly journal: Pick<
      JournalSession,
      'lacksRoom' | 'isFull' | 'isHalfFull' | 'isBehind' | 'sync'
    >,
  ) {}

  get isFull(): boolean {
    return this.journal.isFull;
  }

  /** Whether lanes should deliver without waiting for their triggers. */
  get isShort(): boolean {
    return this.journal.isHalfFull || this.journal.isFull;
  }

  /** A record that is written again takes its room twice, until the journal has caught up. */
  get isBehind(): boolean {
    return this.journal.isBehind;
  }

  catchUp(): Promise<void> {
    return this.journal.sync();
  }

  fits({ payload }: Stored): boolean {
    return payload === undefined || this.journal.lacksRoom(1, payload.length) === undefined;
  }

  assertFits(writes: readonly Stored[]): void {
    const limit = this.limitFor(writes);
    if (limit === undefined) return;
    const detail = `${LIMITS[limit]}, counting what it keeps free so that it can drain`;
    throw new BufferFullError(this.buffer, limit, detail);
  }

  /** The limit that these would pass, if any. */
  limitFor(writes: readonly Stored[]): DiskLimit | undefined {
    let records = 0;
    let bytes = 0;
    for (const { payload } of writes) {
      if (payload === undefined) continue;
      records++;
      bytes += payload.length;
    }
    return records > 0 ? this.journal.lacksRoom(records, bytes) : undefined;
  }
}
