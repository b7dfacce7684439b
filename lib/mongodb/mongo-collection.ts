import { fieldOf, isObject, textOf } from '../core/model/errors/error-chain.js';
import { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
import { checkOptions, required } from '../flow/options/check-options.js';
import { flag, hasMethods, satisfying } from '../flow/options/checks.js';
import type { SinkContext, SinkWriteOptions } from '../sink/calls.js';
import { perClient } from '../sink/memory.js';
import { key, name } from '../sink/names.js';
import { SinkError } from '../sink/sink.error.js';
import { Documents, isPlainName, type Model } from './documents.js';
import { type Client, type Collection, vouchedFor } from './driver.js';
import { insert, type ObjectIdClass } from './insert.js';
import { Site, type Write } from './site.js';
import { type Action, update } from './update.js';

/** The options of `mongoCollection`. */
export interface MongoCollectionOptions {
  /** The driver's collection, or a Mongoose model. */
  readonly collection: {
    insertMany(...args: never[]): unknown;
    bulkWrite(...args: never[]): unknown;
  };
  /** Whether a batch that comes again changes nothing, which the server must allow. Default true. */
  readonly once?: boolean;
}

/** The options of `add`. */
export interface MongoAddOptions extends SinkWriteOptions {
  /** The fields of a unique index, or `_id`. */
  readonly key: string | readonly string[];
}

/** The options of `upsert`. */
export interface MongoUpsertOptions extends MongoAddOptions {
  /** A time or version. A row changes a document only if this field is greater. */
  readonly newer?: string;
}

/** Stores a batch in one bulk write. Pass each write the context that the processor was given. */
export interface MongoCollection<Row extends object> {
  /** Adds the rows. One without an `_id` gets one that is the same at each try. */
  insert(rows: readonly Row[], context: SinkContext, options?: SinkWriteOptions): Promise<void>;
  /** Adds each row, or sets its fields on the document that has its key. */
  upsert(rows: readonly Row[], context: SinkContext, options: MongoUpsertOptions): Promise<void>;
  /** Adds each row, or adds its numbers to those of the document that has its key. */
  add(rows: readonly Row[], context: SinkContext, options: MongoAddOptions): Promise<void>;
}

/** What a model and Mongoose's own wrapper of a collection have. */
interface Connection {
  readonly name: string;
  getClient(): Client | undefined;
}

const OWNER = 'mongoCollection';
const CHECKS = {
  collection: satisfying<object>(
    "must be the driver's collection or a Mongoose model",
    (value) => hasMethods(value, 'insertMany', 'bulkWrite') && nameOf(value) !== '',
  ),
  once: flag,
};
const WRITE = { step: name, once: flag };
const UPDATE = { add: { ...WRITE, key }, upsert: { ...WRITE, key, newer: name } };

const siteOf = perClient<Site>();

/** A MongoDB collection to write batches to. It sends nothing until the first write. */
export function mongoCollection<Row extends object = object>(
  options: MongoCollectionOptions,
): MongoCollection<Row> {
  const given = checkOptions(OWNER, options, CHECKS);
  const source = required(OWNER, 'collection', given.collection);
  const model = typeof source === 'function' ? (source as unknown as Model) : undefined;
  const owner = nameOf(source);
  const documents = new Documents(model, owner);

  async function write(
    rows: readonly Row[],
    context: SinkContext,
    own: SinkWriteOptions,
    work: (write: Write) => Promise<void>,
  ): Promise<void> {
    // It makes the model's indexes. If one that matters is missing after it, a check says so.
    await model?.init().catch(() => undefined);
    const collection = driverCollection(source, model);
    const { client, dbName, collectionName } = collection;
    const target = `${dbName}.${collectionName}`;
    const site = siteOf(client, target, () => new Site(client, dbName, collectionName, target));
    try {
      await site.calls.run(rows, context, { once: given.once, ...own }, (call) => {
        if (collection.writeConcern?.w === 0) {
          throw site.misset(
            "with w: 0 the server reports no failure. Set the write concern to w: 'majority'",
          );
        }
        const isCast = model !== undefined;
        return site.inSession(call, (scope) =>
          work({ site, collection, rows, isCast, call, scope }),
        );
      });
    } catch (error) {
      throw vouchedFor(error);
    }
  }

  const updating =
    (kind: Action['kind']): MongoCollection<Row>['upsert'] =>
    async (rows, context, writeOptions) => {
      const { key, newer, ...own } = checkOptions(
        owner,
        writeOptions,
        UPDATE[kind] as typeof UPDATE.upsert,
      );
      const action = { kind, key: required(owner, 'key', key), newer };
      for (const [option, names] of Object.entries({ key: action.key, newer: [newer ?? '_id'] })) {
        if (names.every(isPlainName)) continue;
        throw new BufferOptionsError(
          owner,
          option,
          'must name fields without a dot or a leading $',
          names,
        );
      }
      await write(rows, context, own, async (each) =>
        update(each, await documents.toChange(rows, action.key, kind === 'add'), action),
      );
    };

  return {
    async insert(rows, context, writeOptions) {
      await write(rows, context, checkOptions(owner, writeOptions, WRITE), async (each) =>
        insert(
          each,
          await documents.toInsert(rows, !each.call.once),
          objectIdClass(each.collection, model),
        ),
      );
    },
    upsert: updating('upsert'),
    add: updating('add'),
  };
}

function nameOf(source: unknown): string {
  return (
    textOf(source, 'collectionName') || textOf(fieldOf(source, 'collection'), 'collectionName')
  );
}

function driverCollection(source: object, model: Model | undefined): Collection {
  const connection = fieldOf(source, model === undefined ? 'conn' : 'db') as Connection | undefined;
  if (!isObject(connection)) return source as Collection;
  const client = connection.getClient();
  if (!client)
    throw new SinkError('BUFFER_SINK_SETUP', nameOf(source), 'Mongoose has not connected yet');
  const { writeConcern } = model?.schema.options ?? {};
  return client
    .db(connection.name)
    .collection(nameOf(source), { ...(writeConcern && { writeConcern }) });
}

/** The class from the driver's own copy of `bson`, since it refuses the values of another. */
function objectIdClass(
  { client }: Collection,
  model: Model | undefined,
): ObjectIdClass | undefined {
  const sample = client.options.pkFactory.createPk();
  const types = [textOf(sample, '_bsontype'), model?.schema.path('_id')?.instance ?? 'ObjectId'];
  return types.every((type) => /^ObjectId$/i.test(type))
    ? (sample.constructor as ObjectIdClass)
    : undefined;
}
