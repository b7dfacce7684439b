import { BufferInputError } from '../model/errors/errors.js';
import { decodeItem } from '../model/ports/codec.js';
import type { JournalRecord } from '../model/ports/journal.js';
import { GroupRoute, type Route } from '../model/route.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError } from '../runtime/describe-error.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Packer } from '../write/prepare.js';
import type { Grouping } from '../write/router.js';

/** How long it decodes before it lets the event loop turn. */
const SLICE_MS = 4;
const RECORDS_PER_LOOK = 32;

/** A journal's record with its item, of which the buffer knows nothing yet. */
export interface Decoded<T, S extends JournalRecord = JournalRecord> {
  readonly stored: S;
  readonly item: T;
  readonly bytes: number;
  readonly route: Route;
}

/** Does the slow part of a replay, which changes nothing and so can be spread over turns. */
export class ReplayDecoder<T> {
  constructor(
    private readonly runtime: Pick<Runtime, 'clock' | 'log'>,
    private readonly packer: Pick<Packer<T>, 'codec' | 'bytesOf'>,
    private readonly grouping?: Pick<Grouping, 'groupOfItem'>,
  ) {}

  /** For each list, those of its records that can be decoded. */
  async decode<S extends JournalRecord>(
    lists: readonly (readonly S[])[],
  ): Promise<Decoded<T, S>[][]> {
    const { clock } = this.runtime;
    const all = lists.map((): Decoded<T, S>[] => []);
    let sliceEnd = clock.now() + SLICE_MS;
    let count = 0;
    for (const [at, list] of lists.entries()) {
      for (const stored of list) {
        this.decodeInto(all[at]!, stored);
        if (++count % RECORDS_PER_LOOK !== 0 || clock.now() < sliceEnd) continue;
        await new Promise<void>((resolve) => clock.defer(resolve));
        sliceEnd = clock.now() + SLICE_MS;
      }
    }
    return all;
  }

  /** A record that cannot be decoded stays in the journal, for a start with the right codec. */
  reportLeft(error: unknown): void {
    const cause = describeError(error);
    const why = error instanceof BufferInputError ? 'groupBy refuses' : 'the codec cannot decode';
    this.runtime.log.error(
      'decode',
      (n) => `left ${plural(n, 'record')} in the journal that ${why} (${cause}).`,
    );
  }

  private decodeInto<S extends JournalRecord>(decoded: Decoded<T, S>[], stored: S): void {
    const { packer, grouping } = this;
    try {
      const item = decodeItem(packer.codec!, stored.payload) as T;
      const bytes = this.bytesOf(item, stored);
      const route = grouping
        ? new GroupRoute(stored.group ?? grouping.groupOfItem(item))
        : stored.route;
      decoded.push({ stored, item, bytes, route });
    } catch (error) {
      this.reportLeft(error);
    }
  }

  /** `sizeOf` may not cope with the decoded form, such as a class instance without its methods. */
  private bytesOf(item: T, stored: JournalRecord): number {
    try {
      return this.packer.bytesOf(item);
    } catch {
      return stored.payload.length;
    }
  }
}
