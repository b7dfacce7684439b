// `upsert` and `add`. On a replica set, one transaction holds the batch and a record of its token.
// A single server has no transactions, so there each operation stands alone.
import type { Refusals } from '../sink/sink.error.js';
import { canonical, type Change } from './documents.js';
import {
  type Collection,
  type Document,
  failureOf,
  FROM_PRIMARY,
  refusedIn,
  serverFaultIn,
} from './driver.js';
import type { Write } from './site.js';

export interface Action {
  readonly kind: 'upsert' | 'add';
  readonly key: readonly string[];
  readonly newer?: string;
}

const TRANSACTION = { ...FROM_PRIMARY, writeConcern: { w: 'majority' } };
/** Those after it are found when the rest comes again. */
const MAX_BAD_ROWS = 100;

export async function update(
  write: Write,
  changes: readonly Change[],
  action: Action,
): Promise<void> {
  const { site, collection, rows, call, scope } = write;
  await site.checkUniqueIndex(collection, action.key);
  const ids = call.once ? await site.batchIds() : undefined;
  const operations = changes.map((change) => operationOf(change, action));
  if (ids !== undefined) {
    const refused = await inOrder(write, operations, (some, isWhole) =>
      transact(write, ids, some, isWhole),
    );
    if (refused.size > 0) throw failureOf(rows, refused);
  } else if (action.kind === 'upsert') {
    const refused = await inOrder(write, operations, (some) =>
      refusedIn(collection.bulkWrite(some, { ...scope })),
    );
    if (refused.size > 0) throw failureOf(rows, refused);
  } else if (call.once) {
    throw site.misset(
      'a single server has no transactions, so add would count a batch that comes again twice. ' +
        'Start it with --replSet and run rs.initiate(), or set once: false',
    );
  } else await addEach(write, changes, operations);
}

/** `$eq` and `$literal` keep a value from being read as an operator or a field. */
function operationOf({ fields, initial, stamp }: Change, { kind, key, newer }: Action): Document {
  const filter = Object.fromEntries(key.map((name) => [name, { $eq: fields[name] }]));
  const others = Object.entries(fields).filter(([name]) => !key.includes(name));
  const operation = (update: unknown): Document => ({
    updateOne: { filter, update, upsert: true },
  });
  if (kind === 'add') {
    const $inc = Object.fromEntries(others.filter(([, amount]) => amount !== null));
    return operation({ $inc, $set: stamp, $setOnInsert: initial });
  }
  const $set = { ...Object.fromEntries(others), ...stamp };
  if (newer === undefined) return operation({ $set, $setOnInsert: initial });
  const stored = { $ifNull: [`$${newer}`, null] };
  const isNewer = {
    $or: [{ $eq: [stored, null] }, { $gt: [{ $literal: fields[newer] ?? null }, stored] }],
  };
  const merged = { $mergeObjects: [{ $literal: initial }, '$$ROOT', { $literal: $set }] };
  return operation([{ $replaceWith: { $cond: [isNewer, merged, '$$ROOT'] } }]);
}

/** An ordered write ends at its first bad row, so the search goes on from the row after it. */
async function inOrder(
  { scope }: Write,
  operations: readonly Document[],
  send: (operations: Document[], isWhole: boolean) => Promise<Refusals>,
): Promise<Refusals> {
  const refused: Refusals = new Map();
  for (let start = 0; start < operations.length && refused.size < MAX_BAD_ROWS;) {
    scope.signal?.throwIfAborted();
    const [first] = await send(operations.slice(start), start === 0);
    if (first === undefined) break;
    refused.set(start + first[0], first[1]);
    if (serverFaultIn(refused) !== undefined) break;
    start += first[0] + 1;
  }
  return refused;
}

/** Commits a whole batch. Less than that is only tried, to find more bad rows. */
async function transact(
  { collection, call, scope }: Write,
  ids: Collection,
  operations: Document[],
  isWhole: boolean,
): Promise<Refusals> {
  const { session, signal } = scope;
  const idOf = (token: string): string => `${token}${collection.collectionName}`;
  let refused: Refusals = new Map();
  // The driver runs this again after a conflict or an election.
  await session.withTransaction(async () => {
    signal?.throwIfAborted();
    if (isWhole) {
      const $in = [call.token, ...call.wholes].map(idOf);
      const stored = await ids.find({ _id: { $in } }, { ...scope }).toArray();
      if (stored.length > 0) return;
      await ids.insertOne({ _id: idOf(call.token), storedAt: new Date() }, { ...scope });
    }
    refused = await refusedIn(collection.bulkWrite(operations, { ...scope }));
    if (refused.size > 0 || !isWhole) await session.abortTransaction();
    else signal?.throwIfAborted();
  }, TRANSACTION);
  return refused;
}

/** What a batch with a bad row has added stays, so its retries and its parts send only the rest. */
async function addEach(
  write: Write,
  changes: readonly Change[],
  operations: readonly Document[],
): Promise<void> {
  const { site, collection, rows, call, scope } = write;
  const nameOf = (place: number): string => canonical(changes[place]!.fields);
  const left = [...call.wholes, call.token]
    .map((token) => site.notAdded.get(token))
    .findLast((names) => names !== undefined);
  const places = [...operations.keys()].filter((place) => left?.has(nameOf(place)) ?? true);
  if (places.length === 0) return;
  const some = places.map((place) => operations[place]!);
  const sent = await refusedIn(collection.bulkWrite(some, { ...scope, ordered: false }));
  const refused: Refusals = new Map([...sent].map(([index, error]) => [places[index]!, error]));
  if (call.token !== '' && (refused.size > 0 || left !== undefined)) {
    site.notAdded.set(call.token, new Set([...refused.keys()].map(nameOf)), refused.size + 1);
  }
  if (refused.size > 0) throw failureOf(rows, refused);
}
