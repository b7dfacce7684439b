// A part of a batch is skipped if the batch that it was cut from is stored. That is right only if
// the whole went to the table in one write. Of several writes, each may hold any of its rows, as
// chunks do, so the parts are stored: a row may then be doubled, but none is lost.
import { fieldOf, textOf } from '../core/model/errors/error-chain.js';
import { PREFER } from '../core/model/sink-notes.js';
import { Recent } from './memory.js';

interface Seen {
  readonly id: string;
  /** Whether a buffer made the context. A copy has only its fields. */
  readonly isOriginal: boolean;
  /** What a copy shares with its original. */
  readonly facts: string;
}

const FACTS = ['buffer', 'partition', 'group', 'attempt', 'size', 'waitedMs'];
/** Enough to reach back over the other lanes' writes, to the start of a call. */
const LATEST_WRITES = 256;

// Both go by the table's name alone, since each transaction may bring a client of its own.
const latestOf = new Recent<Seen[]>(1000);
const inPieces = new Recent<true>(100_000);

/** Notes a write. Gives the batches whose own write to `target`, if stored, held these rows too. */
export function wholesOf(context: unknown, target: string, step: string): string[] {
  const id = textOf(context, 'id');
  if (id === '') return [];
  const nameOf = (batchId: string): string => JSON.stringify([target, batchId]);
  const write: Seen = {
    id,
    isOriginal: fieldOf(context, PREFER) !== undefined,
    facts: FACTS.map((name) => String(fieldOf(context, name))).join(),
  };
  const latest = latestOf.get(target) ?? [];
  latestOf.set(target, latest);
  let isPiece = step !== '';
  for (const other of latest) {
    if (other.isOriginal === write.isOriginal) continue;
    const [original, copy] = write.isOriginal ? [write, other] : [other, write];
    if (!isAltered(copy, original)) continue;
    inPieces.set(nameOf(original.id), true);
    isPiece = true;
  }
  if (latest.push(write) > LATEST_WRITES) latest.shift();
  if (isPiece) inPieces.set(nameOf(id), true);

  const partOf = fieldOf(context, 'partOf');
  if (isPiece || !Array.isArray(partOf)) return [];
  return partOf.filter(
    (whole): whole is string =>
      typeof whole === 'string' && whole !== id && !inPieces.get(nameOf(whole)),
  );
}

/** Whether a context is of the same call as `original`, under another id. */
function isAltered({ id, facts }: Seen, original: Seen): boolean {
  if (id === original.id) return false;
  const at = id.indexOf(original.id);
  // A buffer numbers its batches, so with one more digit it is another batch's id.
  return facts === original.facts || (at >= 0 && !/\d/.test(id.charAt(at + original.id.length)));
}
