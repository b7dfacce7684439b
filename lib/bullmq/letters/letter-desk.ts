import type { DeadLetter } from '../../core/model/dead-letter.js';
import type { LetterView } from '../../core/model/letter-view.js';
import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import type { Codec } from '../../core/model/ports/codec.js';
import { plural } from '../../core/runtime/buffer-log.js';
import { isUndecodable, lettersOf, type ParkedBatch, parseParked, viewsOf } from '../formats.js';
import type { BatchReader, OpenBatch } from '../jobs/open-batch.js';
import type { RedisLink } from '../redis/redis-link.js';
import { TransportError } from '../transport.error.js';
import type { LetterStore } from './letter-store.js';

const PAGE_SIZE = 50;
/** A record holds its items, so a sample ends at this many records or characters. */
const SAMPLE = { records: 200, characters: 8_000_000 };

/** Lists, redrives and clears the dead letters of all instances. */
export class LetterDesk {
  constructor(
    private readonly store: LetterStore,
    private readonly host: AdapterHost,
    private readonly codec: Codec,
    private readonly reader: BatchReader,
    private readonly link: Pick<RedisLink, 'ask'>,
  ) {}

  async list(): Promise<DeadLetter<unknown>[]> {
    const records: string[] = [];
    let page: string[];
    do {
      page = await this.store.read(records.length, PAGE_SIZE);
      records.push(...page);
    } while (page.length === PAGE_SIZE);
    return records.flatMap((record) => {
      const parked = parseParked(record);
      return parked === undefined ? this.unreadable(record) : lettersOf(parked, this.codec);
    });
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

  redrive(): Promise<number> {
    return this.takeEach(async (record) => {
      const parked = parseParked(record);
      // The keys of an undecodable Map job were never known, so nothing says if it is stale.
      if (parked === undefined || (this.host.type === 'map' && isUndecodable(parked))) {
        this.host.log.warn(
          'redrive',
          (count) => `redrive() left ${plural(count, 'undecodable job')} parked.`,
        );
        return undefined;
      }
      return this.requeue(record, parked);
    });
  }

  clear(): Promise<number> {
    return this.takeEach(async (record) => {
      const parked = parseParked(record);
      const letters = parked?.letters.length ?? 1;
      const marks = parked && this.openMap(parked)?.marks;
      return (await this.store.remove(record, letters, marks ?? [])) ? letters : 0;
    });
  }

  /** With `merge`, an outdated entry is a patch that nothing else holds, and is not redriven. */
  private async requeue(record: string, parked: ParkedBatch): Promise<number | undefined> {
    const { job, errors, letters } = parked;
    const batch = this.openMap(parked);
    if (!batch?.merges) return (await this.store.requeue(record, parked, job)) ? letters.length : 0;
    const { list, stale } = await this.link.ask(() => batch.batchOf(batch.whole));
    const standing = list.size - (stale?.indexes.size ?? 0);
    if (standing === 0) return undefined;
    const data = { ...(job as object), merges: true, failures: { errors, letters } };
    return (await this.store.requeue(record, parked, data)) ? standing : 0;
  }

  private openMap(parked: ParkedBatch): OpenBatch | undefined {
    if (this.host.type !== 'map' || isUndecodable(parked)) return undefined;
    return this.reader.tryOpen(parked.partition, parked.job);
  }

  /**
   * Offers the records that are parked now, oldest first, to `take`, which resolves with how many
   * letters it took, or with undefined if it left the record in the list.
   */
  private async takeEach(take: (record: string) => Promise<number | undefined>): Promise<number> {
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
    return { item: record, error, attempts: 0, partition: 0, reason: 'undecodable' };
  }
}
