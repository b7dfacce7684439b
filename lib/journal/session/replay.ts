import type { ReplayGroup, Seal } from '../../core/model/ports/journal.js';
import type { Entry } from '../state/entry.js';
import type { PayloadReader } from './payload-reader.js';
import type { Recovered } from './recovery.js';

interface Group {
  readonly seal: Seal | undefined;
  readonly entries: readonly Entry[];
}

/** Hands out what was pending before this session, page by page. */
export class Replay {
  /** Both are newest first, so that what is handed out is let go of cheaply. */
  private readonly sealed: Group[];
  private readonly unsealed: Entry[];

  constructor(
    { sealed, unsealed }: Recovered,
    private readonly reader: PayloadReader,
  ) {
    this.sealed = sealed.reverse();
    this.unsealed = unsealed.reverse();
  }

  /** After a rejection, the next call tries the same page. */
  async next(maxRecords: number, maxBytes: number): Promise<ReplayGroup[]> {
    while (this.sealed.length > 0 || this.unsealed.length > 0) {
      const page =
        this.sealed.length > 0
          ? await this.nextSealed(maxRecords, maxBytes)
          : await this.nextUnsealed(maxRecords, maxBytes);
      // A page is empty if all of it is damaged, and that is not the end.
      if (page.length > 0) return page;
    }
    return [];
  }

  private async nextSealed(maxRecords: number, maxBytes: number): Promise<ReplayGroup[]> {
    const groups = lastFitting(this.sealed, (group) => group.entries, maxRecords, maxBytes);
    const page = await this.load(groups);
    this.sealed.length -= groups.length;
    return page;
  }

  private async nextUnsealed(maxRecords: number, maxBytes: number): Promise<ReplayGroup[]> {
    const entries = lastFitting(this.unsealed, (entry) => [entry], maxRecords, maxBytes);
    const page = await this.load([{ seal: undefined, entries }]);
    this.unsealed.length -= entries.length;
    return page;
  }

  private async load(groups: readonly Group[]): Promise<ReplayGroup[]> {
    const payloads = new Map<Entry, Uint8Array>();
    const wanted = groups.flatMap((group) => group.entries);
    await this.reader.read(wanted, (entry, payload) => payloads.set(entry, payload));
    return groups
      .map(({ seal, entries }) => ({
        seal,
        records: entries
          .filter((entry) => payloads.has(entry))
          .map((entry) => ({ id: entry.id, route: entry.route, payload: payloads.get(entry)! })),
      }))
      .filter((group) => group.records.length > 0);
  }
}

/** From the end of `units` backwards, as many as fit the limits, and at least one. */
function lastFitting<T>(
  units: readonly T[],
  entriesOf: (unit: T) => readonly Entry[],
  maxRecords: number,
  maxBytes: number,
): T[] {
  const taken: T[] = [];
  let records = 0;
  let bytes = 0;
  for (let at = units.length - 1; at >= 0; at--) {
    for (const entry of entriesOf(units[at]!)) {
      records++;
      bytes += entry.payloadBytes;
    }
    if (taken.length > 0 && (records > maxRecords || bytes > maxBytes)) break;
    taken.push(units[at]!);
  }
  return taken;
}
