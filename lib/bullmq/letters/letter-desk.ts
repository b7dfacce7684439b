import { derivedId } from '../../core/model/batch.js';
import type { DeadLetter } from '../../core/model/dead-letter.js';
import { warnOfPatches } from '../../core/model/key-rules.js';
import {
  byId,
  letterId,
  type LetterIds,
  type LetterPage,
  microsOf,
  parkingName,
  parkingOf,
} from '../../core/model/letter-id.js';
import { type LetterView, reportDropped } from '../../core/model/letter-view.js';
import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import type { Codec } from '../../core/model/ports/codec.js';
import { plural } from '../../core/runtime/buffer-log.js';
import {
  isUndecodable,
  letterIdsOf,
  lettersOf,
  type ParkedBatch,
  parseParked,
  selectLetters,
  timeOf,
  viewsOf,
} from '../formats.js';
import type { BatchReader, OpenBatch } from '../jobs/open-batch.js';
import type { RedisLink } from '../redis/redis-link.js';
import { TransportError } from '../transport.error.js';
import type { LetterStore, Taking } from './letter-store.js';

/** A record holds its items, so a sample ends at this many records or characters. */
const SAMPLE = { records: 200, characters: 8_000_000 };

/** Resolves with how many letters it took, or with undefined if it left the record in the list. */
type Take = (record: string) => Promise<number | undefined>;

/** Lists, redrives and clears the dead letters of all instances. */
export class LetterDesk {
  /** How many letters this instance has dropped. */
  dropped = 0;
  private trimmed: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly store: LetterStore,
    private readonly host: AdapterHost,
    private readonly codec: Codec,
    private readonly reader: BatchReader,
    private readonly link: Pick<RedisLink, 'ask'>,
  ) {}

  async list({ limit, after }: LetterPage): Promise<DeadLetter<unknown>[]> {
    const page: DeadLetter<unknown>[] = [];
    for await (const letters of this.parkingsAfter(after?.startsWith('t') ? after : undefined)) {
      for (const letter of letters) if (page.push(letter) === limit) return page;
    }
    return page;
  }

  /** Reads records at even steps from the newest to the oldest; all of them, if there are few. */
  async *sample(): AsyncIterable<Iterable<LetterView>> {
    const length = await this.store.length();
    const count = Math.min(length, SAMPLE.records);
    for (let step = 0, characters = 0; step < count && characters < SAMPLE.characters; step++) {
      const index = Math.round((length - 1) * (1 - step / Math.max(1, count - 1)));
      const [record] = await this.store.read(index, 1);
      if (record === undefined) continue;
      characters += record.length;
      const parked = parseParked(record);
      yield parked === undefined
        ? [{ ...this.unreadable(record), readItem: () => record }]
        : viewsOf(parked, this.codec);
    }
  }

  redrive(ids: LetterIds): Promise<number> {
    return this.takeEach(ids, async (record) => {
      const parked = parseParked(record);
      // The keys of an undecodable Map job were never known, so nothing says if it is stale.
      if (parked === undefined || (this.host.type === 'map' && isUndecodable(parked))) {
        return this.leaveUndecodable();
      }
      return ids ? this.requeueNamed(record, parked, ids) : this.requeue(record, parked);
    });
  }

  clear(ids: LetterIds): Promise<number> {
    return this.takeEach(ids, (record) => this.remove(record, ids));
  }

  /**
   * Drops the oldest letters beyond `limit`, now that this many have come. It drops at most twice as
   * many, so that what was parked under another limit goes only by degrees.
   */
  trim(added: number, limit: number): Promise<void> {
    const trimmed = this.trimmed.then(async () => {
      for (let left = 2 * added, tries = left; left > 0 && tries > 0; tries--) {
        const oldest = await this.store.oldestBeyond(limit);
        if (oldest === null) return;
        const ids = idsOf(oldest[0]).slice(0, Math.min(left, oldest[1]));
        const count = await this.remove(oldest[0], new Set(ids));
        if (count === undefined) return;
        if (count > 0) reportDropped(this.host.log, count);
        this.dropped += count;
        left -= count;
      }
    });
    this.trimmed = trimmed.catch(() => undefined);
    return trimmed;
  }

  private async remove(record: string, ids: LetterIds): Promise<number | undefined> {
    const parked = parseParked(record);
    const taking = parked ? this.taking(record, parked, ids) : { record, letters: 1, marks: [] };
    return taking && ((await this.store.remove(taking)) ? taking.letters : 0);
  }

  /** The letters after this id, parking by parking. */
  private async *parkingsAfter(after: string | undefined): AsyncIterable<DeadLetter<unknown>[]> {
    const time = after === undefined ? 0 : microsOf(after);
    // The first release's records have no time, so only a search finds where one of them stands.
    let isSearching = after !== undefined && time === 0;
    let letters: DeadLetter<unknown>[] = [];
    let name = '';
    const flush = (): DeadLetter<unknown>[] =>
      letters.filter(({ id }) => name !== parkingOf(after ?? '') || id! > after!).sort(byId);
    for await (const record of this.store.from(time)) {
      const own = parkingOf(idsOf(record)[0] ?? '');
      if ((isSearching &&= own !== parkingOf(after!))) continue;
      // What a try has divided stands together, and its parts' letters may alternate.
      if (own !== name) {
        yield flush();
        [name, letters] = [own, []];
      }
      const parked = parseParked(record);
      letters = letters.concat(parked ? lettersOf(parked, this.codec) : this.unreadable(record));
    }
    if (isSearching) yield* this.parkingsAfter(undefined);
    else yield flush();
  }

  /** With `merge`, an outdated entry is a patch that nothing else holds, and is not redriven. */
  private async requeue(record: string, parked: ParkedBatch): Promise<number | undefined> {
    const { errors, letters } = parked;
    const taking = { record, letters: letters.length, marks: [] };
    const batch = this.openMap(parked);
    if (!batch?.merges) return (await this.store.requeue(taking, parked)) ? letters.length : 0;
    const { list, stale } = await this.link.ask(() => batch.batchOf(batch.whole));
    const standing = list.size - (stale?.indexes.size ?? 0);
    warnOfPatches(this.host.log, list.size - standing);
    if (standing === 0) return undefined;
    const job = { ...(parked.job as object), merges: true, failures: { errors, letters } };
    return (await this.store.requeue(taking, { ...parked, job })) ? standing : 0;
  }

  private async requeueNamed(
    record: string,
    parked: ParkedBatch,
    ids: LetterIds,
  ): Promise<number | undefined> {
    const taking = this.taking(record, parked, ids);
    if (taking === undefined) return this.leaveUndecodable();
    const [places] = placesOf(parked, ids);
    // Two callers who name the same letters add one job between them.
    const id = taking.rest ? derivedId(parked.id, places.join()) : parked.id;
    let { job } = taking.rest ? selectLetters(parked, places) : parked;
    // A Map's job that names no parking is not checked against the marks, as a new write is not.
    if (this.host.type === 'map') job = { ...(job as object), parkedAs: undefined };
    return (await this.store.requeue(taking, { ...parked, id, job })) ? taking.letters : 0;
  }

  /** Undefined if only some letters are named, and this instance cannot part them from the rest. */
  private taking(record: string, parked: ParkedBatch, ids: LetterIds): Taking | undefined {
    const [named, others] = placesOf(parked, ids);
    const marks = this.openMap(parked)?.marks ?? [];
    if (others.length === 0) return { record, letters: named.length, marks };
    if (this.reader.tryOpen(parked.partition, parked.job) === undefined) return undefined;
    const rest = selectLetters(parked, others);
    const moved = (this.openMap(rest)?.marks ?? []).map(
      ([field, value], at) => [field, marks[others[at]!]![1], value] as const,
    );
    // Those that have moved no longer match, so only the named letters' marks are taken away.
    return { record, letters: named.length, marks, rest: { parked: rest, marks: moved } };
  }

  private leaveUndecodable(): undefined {
    const line = (count: number): string =>
      `redrive() left ${plural(count, 'undecodable job')} parked.`;
    return void this.host.log.warn('redrive', line);
  }

  private openMap(parked: ParkedBatch): OpenBatch | undefined {
    if (this.host.type !== 'map' || isUndecodable(parked)) return undefined;
    return this.reader.tryOpen(parked.partition, parked.job);
  }

  /** Offers the records that hold any of these letters to `take`, oldest first. */
  private async takeEach(ids: LetterIds, take: Take): Promise<number> {
    if (ids === undefined) return this.takeAll(take);
    const times = new Set([...ids].filter((id) => id.startsWith('t')).map(microsOf));
    let taken = 0;
    for (const time of [...times].sort((a, b) => a - b)) {
      // A record that another caller has changed meanwhile may still hold the letters.
      for (let hasChanged = true; hasChanged;) {
        hasChanged = false;
        for (const record of await this.find(time, ids)) {
          const letters = await take(record);
          taken += letters ?? 0;
          hasChanged ||= letters === 0;
        }
      }
    }
    return taken;
  }

  private async find(time: number, ids: ReadonlySet<string>): Promise<string[]> {
    const found: string[] = [];
    for await (const record of this.store.from(time)) {
      if (time > 0 && timeOf(record) > time) break;
      if (idsOf(record).some((id) => ids.has(id) && microsOf(id) === time)) found.push(record);
    }
    return found;
  }

  private async takeAll(take: Take): Promise<number> {
    let taken = 0;
    let left = 0;
    // Counted first, since what is redriven may fail and be parked again meanwhile.
    for (let remaining = await this.store.length(); remaining > 0; remaining--) {
      const [record] = await this.store.read(left, 1);
      if (record === undefined) break;
      const letters = await take(record);
      if (letters === undefined) left++;
      else taken += letters;
    }
    return taken;
  }

  private unreadable(record: string): DeadLetter<unknown> {
    const detail = 'a parked batch is damaged, or was written by a newer release';
    const error = new TransportError('BUFFER_UNDECODABLE', this.host.buffer, detail);
    return {
      id: idsOf(record)[0],
      item: record,
      error,
      attempts: 0,
      partition: 0,
      reason: 'undecodable',
    };
  }
}

function idsOf(record: string): string[] {
  const parked = parseParked(record);
  return parked ? letterIdsOf(parked) : [letterId(parkingName('t', timeOf(record), record), 0)];
}

/** The places of the letters that are named, and of the others. */
function placesOf(parked: ParkedBatch, ids: LetterIds): [number[], number[]] {
  const places: [number[], number[]] = [[], []];
  letterIdsOf(parked).forEach((id, place) => places[ids?.has(id) === false ? 1 : 0].push(place));
  return places;
}
