// An insert needs no transaction, since a unique `_id` refuses a document that comes again.
//
// A document without one gets one from its batch's token and its place in the batch. A part of the
// batch has another token and other places, and cannot tell which of its rows the whole has stored.
// So such documents are stored all or none: a batch with a bad row deletes its own again, and a
// part skips them if the whole is complete, or deletes what an interrupted one has left.
import { createHash } from 'node:crypto';
import { types } from 'node:util';
import { fieldOf } from '../core/model/errors/error-chain.js';
import { isRow } from '../sink/names.js';
import type { Refusals } from '../sink/sink.error.js';
import { canonical } from './documents.js';
import { type Document, failureOf, FROM_PRIMARY, refusedIn, serverFaultIn } from './driver.js';
import type { Write } from './site.js';

export type ObjectIdClass = new (bytes: Uint8Array) => object;

const DENIED = 13;
const PREFIX_BYTES = 9;
const LAST_PLACE = 0xffffff;
const NUMBER = /-([1-9]\d{0,11})(?=",)/;

/** The ObjectIds of one write: a hash of its token, then twice the place, plus one for the last. */
class BatchIds {
  private readonly prefix: Buffer;

  constructor(
    token: string,
    private readonly ObjectId: ObjectIdClass,
  ) {
    // A buffer numbers its batches. With that number added, its ids ascend, which an index likes.
    const stem = token.replace(NUMBER, '-');
    const hash = BigInt(`0x${createHash('sha256').update(stem).digest('hex')}`);
    const sum = BigInt.asUintN(8 * PREFIX_BYTES, hash + BigInt(NUMBER.exec(token)?.[1] ?? 0));
    this.prefix = Buffer.from(sum.toString(16).padStart(2 * PREFIX_BYTES, '0'), 'hex');
  }

  assign(documents: readonly Document[]): void {
    const bytes = new Uint8Array(12 * documents.length);
    const view = new DataView(bytes.buffer);
    documents.forEach((document, index) => {
      const place = 2 * index + Number(index === documents.length - 1);
      // The prefix then covers the first of the place's four bytes.
      view.setUint32(12 * index + 8, place);
      bytes.set(this.prefix, 12 * index);
      document._id = new this.ObjectId(bytes.subarray(12 * index, 12 * index + 12));
    });
  }

  /** Matches all of them. */
  get filter(): Document {
    const at = (place: number): object => {
      const bytes = Buffer.concat([this.prefix], 12);
      bytes.writeUIntBE(place, PREFIX_BYTES, 3);
      return new this.ObjectId(bytes);
    };
    return { _id: { $gte: at(0), $lte: at(LAST_PLACE) } };
  }

  stateIn(hexIds: readonly string[]): 'none' | 'some' | 'all' {
    const prefix = this.prefix.toString('hex');
    const own = hexIds.filter((id) => id.startsWith(prefix));
    if (own.length === 0) return 'none';
    const last = (2 * own.length - 1).toString(16).padStart(6, '0');
    return own.includes(prefix + last) ? 'all' : 'some';
  }
}

/** `ObjectId` is undefined where a new `_id` is of another type. */
export async function insert(
  write: Write,
  documents: readonly Document[],
  ObjectId: ObjectIdClass | undefined,
): Promise<void> {
  const { site, collection, rows, call, scope } = write;
  const send = (some: Document[]): Promise<Refusals> =>
    refusedIn(collection.insertMany(some, { ...scope, ordered: false }));
  if (!call.once) {
    const refused = await send([...documents]);
    if (refused.size > 0) throw failureOf(rows, refused);
    return;
  }

  await site.checkIdsAreUnique();
  const hasId = documents.map(({ _id }) => _id !== undefined && _id !== null);
  let places = [...documents.keys()];
  let ids: BatchIds | undefined;
  if (hasId.includes(false)) {
    if (ObjectId === undefined) {
      throw site.misset(
        'a new _id is no ObjectId here, so it would differ at each try. Give each item its _id before you write it, or set once: false',
      );
    }
    if (await isInStoredWhole(write, ObjectId)) places = places.filter((place) => hasId[place]);
    else (ids = new BatchIds(call.token, ObjectId)).assign(documents.filter((_, i) => !hasId[i]));
  }
  if (places.length === 0) return;

  const sent = await send(places.map((place) => documents[place]!));
  const refused: Refusals = new Map([...sent].map(([index, error]) => [places[index]!, error]));
  const fault = serverFaultIn(refused);
  if (fault !== undefined) throw fault;
  await excuseRepeats(write, refused, documents, hasId);
  if (refused.size === 0) return;
  if (ids !== undefined) await remove(write, ids);
  throw failureOf(rows, refused);
}

async function isInStoredWhole(write: Write, ObjectId: ObjectIdClass): Promise<boolean> {
  const wholes = write.call.wholes.map((token) => new BatchIds(token, ObjectId));
  if (wholes.length === 0) return false;
  const found = await find(write, { $or: wholes.map(({ filter }) => filter) }, { _id: 1 });
  const hexIds = found.map(({ _id }) => String(_id));
  if (wholes.some((whole) => whole.stateIn(hexIds) === 'all')) return true;
  for (const whole of wholes) if (whole.stateIn(hexIds) === 'some') await remove(write, whole);
  return false;
}

async function remove({ site, collection, scope }: Write, ids: BatchIds): Promise<void> {
  scope.signal?.throwIfAborted();
  try {
    await collection.deleteMany(ids.filter, scope);
  } catch (error) {
    if (fieldOf(error, 'code') !== DENIED) throw error;
    throw site.misset(
      'a batch with a bad row must take back its other documents. Grant the role remove',
    );
  }
}

/** Takes out of `refused` the documents that are there already, from an earlier try. */
async function excuseRepeats(
  write: Write,
  refused: Refusals,
  documents: readonly Document[],
  hasId: readonly boolean[],
): Promise<void> {
  if (refused.size === 0) return;
  const { site, rows, call, isCast } = write;
  const $in = [...refused.keys()]
    .map((place) => documents[place]!._id)
    .filter((id) => !types.isRegExp(id));
  const found = await find(write, { _id: { $in } }, hasId.includes(true) ? undefined : { _id: 1 });
  const byId = new Map(found.map((document) => [canonical(document._id), document]));
  for (const place of [...refused.keys()]) {
    const id = canonical(documents[place]!._id);
    const stored = byId.get(id);
    if (stored === undefined) continue;
    const name = `${call.origin} ${id}`;
    // A processor may stamp its rows with the time, which differs at each try.
    const skipsDates = call.mayBeRepeat && !site.takenIds.get(name);
    if (
      !hasId[place] ||
      isHeld(isCast ? rows[place] : undefined, documents[place], stored, skipsDates)
    )
      refused.delete(place);
    else if (!call.mayBeRepeat) site.takenIds.set(name, true);
  }
}

/** Whether what the user gave is stored. What a model has added to it may differ. */
function isHeld(given: unknown, sent: unknown, stored: unknown, skipsDates: boolean): boolean {
  if (skipsDates && types.isDate(sent) && types.isDate(stored)) return true;
  const isList = Array.isArray(sent) && Array.isArray(stored) && sent.length === stored.length;
  const isDocument = isRow(sent) && isRow(stored) && sent._bsontype === undefined;
  if (!isList && !isDocument) return canonical(sent) === canonical(stored);
  const names = Object.keys(sent);
  const givenNames =
    isList || !isRow(given) ? names : names.filter((name) => given[name] !== undefined);
  return givenNames.every((name) =>
    isHeld(fieldOf(given, name), fieldOf(sent, name), fieldOf(stored, name), skipsDates),
  );
}

function find(
  { collection, scope }: Write,
  filter: Document,
  projection?: Document,
): Promise<Document[]> {
  return collection.find(filter, { ...scope, ...FROM_PRIMARY, projection }).toArray();
}
