import { unpack } from '../../codec/msgpack-codec.js';
import { DEFAULT_CODEC_ID } from '../../core/model/ports/codec.js';
import type { JournalHost, JournalRecord, Parking } from '../../core/model/ports/journal.js';
import { BufferLog, type BufferLogger } from '../../core/runtime/buffer-log.js';
import { systemClock } from '../../flow/clock/system-clock.js';
import { LevelSession } from '../session/level-session.js';
import { claimWithin } from '../storage/directory-lock.js';
import type { Manifest } from '../storage/manifest.js';
import { Site } from '../storage/site.js';

const PAGE_RECORDS = 5000;
const PAGE_BYTES = 4 << 20;

/** One record, with all that the journal knows of it. */
export interface Line extends JournalRecord {
  readonly codec: string | undefined;
  readonly batchId: string | undefined;
  readonly parking?: Parking;
}

/** A journal's letters and then its pending records, page by page. It uses the journal up. */
export async function* linesOf(
  directory: string,
  { name, type }: Manifest,
  logger: BufferLogger,
): AsyncGenerator<Line[]> {
  const buffer = typeof name === 'string' ? name : 'unnamed';
  const log = new BufferLog(buffer, logger, systemClock);
  const host = { buffer, type, partitions: 1, clock: systemClock, log } as JournalHost;
  const site = new Site(directory, host, undefined);
  const session = new LevelSession(site, { claim: claimWithin(0), takesAnyCodec: true });
  const lineOf = (record: JournalRecord, batchId: string | undefined): Line => ({
    ...record,
    codec: session.codecOf(record.id),
    batchId,
  });
  try {
    await session.opened;
    for (let page; (page = await session.readLetters()).length > 0;) {
      yield page.map((letter) => lineOf(letter, letter.parking.batch?.id));
    }
    for (let page; (page = await session.read(PAGE_RECORDS, PAGE_BYTES)).length > 0;) {
      const lines = page.flatMap(({ seal, records }) =>
        records.map((one) => lineOf(one, seal?.id)),
      );
      yield lines;
      session.remove(lines.map(({ id }) => id));
    }
  } finally {
    await session.close().catch(() => undefined);
    log.reportAll();
  }
}

/** The item, or the bytes of one that only the app's own codec can read. */
export function contentOf({ payload, codec }: Line, manifest: Manifest): object {
  // Format 1 does not say which codec wrote a record.
  const mayBeDefault =
    codec === undefined && (manifest.format === 1 || manifest.codec !== undefined);
  try {
    if (codec === DEFAULT_CODEC_ID || mayBeDefault) {
      return { item: unpack(payload, (name, stored) => ({ [`$${name}`]: stored })) };
    }
  } catch {
    // It is shown as bytes.
  }
  return { codec, base64: Buffer.from(payload).toString('base64') };
}
