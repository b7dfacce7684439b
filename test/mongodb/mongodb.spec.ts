import { Decimal128, Long, ObjectId, UUID } from 'mongodb';
import { Schema } from 'mongoose';
import { isDataError } from '../../lib/core/index.js';
import { evidenceOf } from '../../lib/core/model/errors/evidence.js';
import { badRowsOf } from '../../lib/core/model/sink-notes.js';
import { mongoCollection } from '../../lib/mongodb/index.js';
import { call, deliver, failureOf, range, RULES } from '../sinks/support.js';
import { eventually } from '../support/eventually.js';
import { inShort, longOnly } from '../support/long.js';
import { describeWithMongo, useMongo } from '../support/use-mongodb.js';

const markedIn = (error) => [...badRowsOf(error).keys()];
let count = 0;

/** A new collection for each test, and the sinks that write to it. */
function useCollection(members) {
  const site = useMongo({ members });
  const here = {
    site,
    connection: undefined,
    rows: undefined,
    sink: (options = {}) => mongoCollection({ collection: here.rows, ...options }),
    model: (fields, options = {}) => {
      const name = here.rows.collectionName;
      return here.connection.model(name, new Schema(fields, options), name);
    },
    through: (how, fields) =>
      how === 'the driver' ? here.sink() : here.sink({ collection: here.model(fields) }),
    unique: (field) => here.rows.createIndex({ [field]: 1 }, { unique: true }),
    stored: (sort = 'n') =>
      here.rows
        .find({}, { projection: { _id: 0 } })
        .sort(sort)
        .toArray(),
  };
  beforeAll(async () => {
    here.connection = await site.mongoose();
  });
  beforeEach(() => {
    here.rows = site.db.collection(`rows${++count}`);
  });
  return here;
}

/** What holds with and without transactions. */
function writesOnAnyServer(here, members) {
  const { site } = here;
  const adding = { key: 'page', once: members > 0 };

  describe.each(['the driver', 'Mongoose'])('through %s', (how) => {
    it.each(inShort(RULES))(
      'a duplicate and an invalid document in 1,000 fail alone under %s',
      async (_, rules) => {
        await site.db.createCollection(here.rows.collectionName, {
          validator: { n: { $type: 'number' } },
        });
        await here.unique('n');
        const items = range(1000).map((n) => Object.freeze({ n: { 350: 5, 750: 'x' }[n] ?? n }));
        const letters = await deliver(items, rules, here.through(how, { n: Number }).insert).done;

        expect(letters.map(({ item }) => item.n).sort()).toEqual([5, 'x']);
        expect(await here.rows.countDocuments()).toBe(998);
      },
    );

    it.each(inShort(RULES))(
      'a write concern that times out costs nothing under %s',
      async (_, rules) => {
        await here.unique('n');
        const writeConcernError = { code: 64, errmsg: 'timed out', errInfo: { wtimeout: true } };
        await site.failCommand({ times: 2 }, { failCommands: ['insert'], writeConcernError });
        const items = range(1000).map((n) => ({ n }));
        const { done, errors } = deliver(items, rules, here.through(how, { n: Number }).insert);

        expect(await done).toEqual([]);
        expect(errors.map(evidenceOf)).toEqual(['noAnswer', 'noAnswer']);
        expect(await here.rows.countDocuments()).toBe(1000);
      },
    );

    it('upsert sets the given fields, in the order of the rows', async () => {
      await here.unique('n');
      const sink = here.through(how, { n: Number, a: String, b: String });
      await sink.upsert([{ n: 1, a: 'old', b: 'kept' }], call(), { key: 'n' });
      const rows = [{ n: 1, a: 'first' }, { n: 2 }, { n: 1, a: 'last', b: undefined }];
      await sink.upsert(rows, call(), { key: ['n'] });
      expect(await here.stored()).toMatchObject([{ n: 1, a: 'last', b: 'kept' }, { n: 2 }]);
    });

    it('upsert with newer keeps the newest, and reads no text as a field', async () => {
      await here.unique('n');
      const sink = here.through(how, { n: Number, at: Date, text: String });
      const row = (n, ms, text) => ({ n, at: new Date(ms), text });
      const options = { key: 'n', newer: 'at' };
      await sink.upsert([row(1, 5, 'kept'), row(2, 5, 'old'), row(1, 4, 'older')], call(), options);
      await sink.upsert([row(1, 5, 'as old'), row(2, 6, '$n')], call(), options);
      expect(await here.stored()).toMatchObject([row(1, 5, 'kept'), row(2, 6, '$n')]);
    });

    it('no name or value becomes an operator or a path', async () => {
      await here.unique('n');
      await here.rows.insertOne({ n: 'a', role: { admin: false } });
      const sink = here.through(how, { n: Schema.Types.Mixed, role: Object, text: String });
      const bad = [
        { n: 'a', 'role.admin': true },
        { n: 'a', $unset: { role: 1 } },
        { text: 'no key' },
      ];
      const error = await failureOf(sink.upsert(bad, call(), { key: 'n' }));
      await sink.upsert(
        [
          { n: { $gt: '' }, text: 'x' },
          { n: /a/, text: 'x' },
        ],
        call(),
        { key: 'n' },
      );

      expect(new Set(markedIn(error))).toEqual(new Set(bad));
      expect(await here.rows.countDocuments()).toBe(3);
      expect((await here.stored())[0]).toEqual({ n: 'a', role: { admin: false } });
    });
  });

  it('upsert names each row that the server refuses', async () => {
    await Promise.all(['n', 'email'].map(here.unique));
    await here.rows.insertOne({ n: 0, email: 'taken' });
    const rows = range(6, 1).map((n) => ({ n, email: n % 3 === 0 ? 'taken' : `${n}` }));
    const error = await failureOf(here.sink().upsert(rows, call(), { key: 'n' }));

    expect(markedIn(error)).toEqual([rows[2], rows[5]]);
    expect(await here.rows.countDocuments()).toBe(members > 0 ? 1 : 5);
  });

  it('add sums numbers of each kind, and refuses what is none', async () => {
    await here.unique('page');
    const row = {
      page: 'a',
      n: 1,
      big: 2n ** 53n,
      price: Decimal128.fromString('0.1'),
      none: null,
    };
    const bad = [NaN, '1', { $gt: 0 }, 2n ** 63n].map((n) => ({ page: 'a', n }));
    const error = await failureOf(here.sink().add([row, ...bad], call(), adding));
    await here.sink().add([row, row, { page: 'b' }], call(), adding);

    expect(markedIn(error)).toEqual(bad);
    expect(await here.stored('page')).toEqual([
      { page: 'a', n: 2, big: Long.fromBigInt(2n ** 54n), price: Decimal128.fromString('0.2') },
      { page: 'b' },
    ]);
  });

  it('add counts no row twice when a batch with a bad one comes again, whole and in parts', async () => {
    await here.unique('page');
    await here.rows.insertOne({ page: 'b', n: 'no number' });
    const add = (pages, context) =>
      here.sink().add(
        [...pages].map((page) => ({ page, n: 1 })),
        context,
        adding,
      );
    const { id } = call();
    await failureOf(add('abcd', call({ id })));
    await failureOf(add('abcd', call({ id, attempt: 2 })));
    const left = call({ partOf: [id] });
    await failureOf(add('ab', left));
    await add('a', call({ partOf: [id, left.id] }));
    const error = await failureOf(add('b', call({ partOf: [id, left.id] })));
    await add('cd', call({ partOf: [id] }));

    expect(isDataError(error)).toBe(true);
    expect((await here.stored('page')).map(({ n }) => n)).toEqual([1, 'no number', 1, 1]);
  });
}

describeWithMongo('mongoCollection on a single server', () => {
  const here = useCollection(0);
  const { site } = here;
  writesOnAnyServer(here, 0);

  it('says that add cannot be exact, and stores nothing', async () => {
    await here.unique('page');
    const error = await failureOf(here.sink().add([{ page: 'a', n: 1 }], call(), { key: 'page' }));
    expect(error).toMatchObject({
      code: 'BUFFER_SINK_SETUP',
      message: expect.stringContaining('--replSet'),
    });
    expect(await here.stored()).toEqual([]);
  });

  it('gives equal rows different ids, which are the same at each try', async () => {
    const row = Object.freeze({ n: 1 });
    const { id } = call();
    const ids = async () => {
      await here.sink().insert([row, row, { n: 1, _id: null }], call({ id }));
      const stored = await here.rows.distinct('_id');
      await here.rows.deleteMany();
      return stored;
    };
    const first = await ids();
    expect(first).toEqual(Array(3).fill(expect.any(ObjectId)));
    expect(await ids()).toEqual(first);
  });

  it("gives one buffer's batches ascending ids, and another's different ones", async () => {
    for (const id of ['a-9', 'a-10', 'a-11']) await here.sink().insert([{ id }, { id }], { id });
    const ids = (await here.stored('_id')).map(({ id }) => id);
    for (const id of ['b-9', 'a-09', 'a-']) await here.sink().insert([{ id }, { id }], { id });

    expect(ids).toEqual(['a-9', 'a-9', 'a-10', 'a-10', 'a-11', 'a-11']);
    expect(await here.rows.countDocuments()).toBe(12);
  });

  it('replaces what an interrupted batch has left when its parts come', async () => {
    const whole = call();
    const rows = range(4).map((n) => ({ n }));
    await here.sink().insert(rows, whole);
    await here.rows.deleteMany({ n: { $gte: 3 } });
    for (const part of [rows.slice(0, 2), rows.slice(2)]) {
      await here.sink().insert(part, call({ partOf: [whole.id] }));
    }
    expect(await here.stored()).toEqual(rows);
  });

  it("tells a repeat from a duplicate by what a row's own _id holds", async () => {
    const values = {
      big: 2n ** 60n,
      small: 5n,
      bytes: Buffer.from('a'),
      uuid: new UUID(),
      list: [{ a: undefined }],
    };
    const rowsAt = (ms) =>
      [1, 'b', new ObjectId('a'.repeat(24))].map((_id) => ({ _id, ...values, at: new Date(ms) }));
    const { id } = call();
    await here.sink().insert(rowsAt(1), call({ id }));
    await here.sink().insert(rowsAt(1), call({ id }));
    await here.sink().insert(rowsAt(2), call({ id, attempt: 2 }));

    const next = call();
    const rows = [{ _id: 1, small: 6 }, { _id: 2 }, rowsAt(3)[1]];
    const error = await failureOf(here.sink().insert(rows, next));
    const alone = await failureOf(here.sink().insert([rows[2]], call({ partOf: [next.id] })));
    expect(markedIn(error)).toEqual([rows[0], rows[2]]);
    expect([error.code, alone.code]).toEqual([11000, 11000]);
    expect(await here.rows.countDocuments()).toBe(4);
  });

  it('names no row if one object is both good and bad', async () => {
    await here.unique('n');
    const row = { n: 1 };
    const error = await failureOf(here.sink().insert([row, row], call()));
    expect([isDataError(error), badRowsOf(error)]).toEqual([true, undefined]);
  });

  it('isolates what the driver cannot encode, and what an index cannot hold', async () => {
    await here.rows.createIndex({ place: '2dsphere' });
    const circle = {};
    circle.self = circle;
    const bad = [{ text: 'x'.repeat(20e6) }, { 'a\0': 1 }, { place: [999, 999] }, circle, 'text'];
    const items = bad.flatMap((row, n) => [{ n }, row]);
    const letters = await deliver(items, RULES[0][1], here.sink().insert).done;

    expect(letters.map(({ item }) => bad.indexOf(item)).sort()).toEqual(range(5));
    expect(await here.stored()).toEqual(range(5).map((n) => ({ n })));
  });

  it('writes to a time series only with once: false', async () => {
    await site.db.createCollection(here.rows.collectionName, { timeseries: { timeField: 'at' } });
    const rows = [Object.freeze({ at: new Date(5) })];
    const error = await failureOf(here.sink().insert(rows, call()));
    await here.sink({ once: false }).insert(rows, call());
    expect(error.code).toBe('BUFFER_SINK_SETUP');
    expect(await here.stored()).toEqual(rows);
  });

  describe('a Mongoose model', () => {
    const fields = {
      n: { type: Number, unique: true },
      name: { type: String, lowercase: true, maxLength: 3 },
      plan: { type: String, default: 'free' },
      views: { type: Number, min: 0 },
      tags: [{ label: String }],
    };

    it('stores what its own insertMany would, and names the rows that it refuses', async () => {
      const model = here.model(fields, { timestamps: true });
      const row = { n: '1', name: 'ANN', stray: true };
      const bad = [{ n: 'x' }, { n: 3, name: 'too long' }];
      const error = await failureOf(
        mongoCollection({ collection: model }).insert([row, ...bad], call()),
      );
      await mongoCollection({ collection: model }).insert([row], call());
      await model.insertMany([{ ...row, n: 2 }]);

      expect([error.name, new Set(markedIn(error))]).toEqual(['ValidationError', new Set(bad)]);
      const [ours, theirs] = await here.stored();
      expect(ours).toEqual({
        ...theirs,
        n: 1,
        createdAt: expect.anything(),
        updatedAt: ours.createdAt,
      });
    });

    it('knows a repeat with its own _id, whatever it adds to the rows', async () => {
      const sink = here.sink({ collection: here.model(fields, { timestamps: true }) });
      const rows = [{ _id: 'a'.repeat(24), n: '1', tags: [{ label: 'a' }] }];
      const { id } = call();
      await sink.insert(rows, call({ id }));
      await sink.insert(rows, call({ id }));
      const other = await failureOf(sink.insert([{ ...rows[0], tags: [{ label: 'b' }] }], call()));
      expect([other.code, await here.rows.countDocuments()]).toEqual([11000, 1]);
    });

    it.each([undefined, 'views'])(
      'gives defaults to new documents alone, with newer: %s',
      async (newer) => {
        const sink = here.sink({ collection: here.model(fields, { timestamps: true }) });
        await here.rows.insertMany(
          [1, 3].map((n) => ({ n, plan: 'paid', createdAt: 0, updatedAt: 0 })),
        );
        const rows = [{ n: '1', name: 'ANN' }, { n: 2 }, { n: 3, plan: 'free' }];
        await sink.upsert(rows, call(), { key: 'n', newer });
        const error = await failureOf(
          sink.upsert([{ n: 1, name: 'too long' }], call(), { key: 'n' }),
        );

        const [changed, added, reset] = await here.stored();
        expect(changed).toMatchObject({ name: 'ann', plan: 'paid', createdAt: 0 });
        expect(+changed.updatedAt).toBeGreaterThan(0);
        expect([added.plan, reset.plan, error.name]).toEqual(['free', 'free', 'ValidationError']);
      },
    );

    it('casts an amount, and does not hold it to the rules of a total', async () => {
      const sink = here.sink({ collection: here.model(fields), once: false });
      await sink.add(
        [
          { n: 1, views: '5' },
          { n: 1, views: -2 },
        ],
        call(),
        { key: 'n' },
      );
      const error = await failureOf(sink.add([{ n: 1, views: 'x' }], call(), { key: 'n' }));
      expect(await here.stored()).toMatchObject([{ n: 1, views: 3, plan: 'free' }]);
      expect(isDataError(error)).toBe(true);
    });

    it('whose _id has a default of its own needs that in the rows', async () => {
      const model = here.model({ _id: { type: String, default: () => String(Math.random()) } });
      const error = await failureOf(here.sink({ collection: model }).insert([{}], call()));
      await here.sink({ collection: model }).insert([{ _id: 'own' }], call());
      await here.sink({ collection: model, once: false }).insert([{}], call());
      expect(error.code).toBe('BUFFER_SINK_SETUP');
      expect(await here.rows.distinct('_id')).toEqual([expect.stringMatching(/^\d/), 'own']);
    });

    it("is not needed for a connection's collection", async () => {
      await here
        .sink({ collection: here.connection.collection(here.rows.collectionName) })
        .insert([{ n: 1 }], call());
      expect(await here.stored()).toEqual([{ n: 1 }]);
    });
  });

  it('refuses wrong arguments by name', async () => {
    expect(() => here.sink({ collection: site.db })).toThrow("collection must be the driver's");
    await expect(here.sink().insert({}, call())).rejects.toThrow('rows must be an array');
    await expect(here.sink().insert([{}])).rejects.toThrow("context must be the processor's");
    await expect(here.sink().add([{}], call())).rejects.toThrow('key is required');
    await expect(here.sink().upsert([{}], call(), { key: 'a.b' })).rejects.toThrow(
      'key must name fields',
    );
  });
});

longOnly(describeWithMongo)('mongoCollection on a replica set', () => {
  const here = useCollection(2);
  const { site } = here;
  writesOnAnyServer(here, 2);

  it('does not let a late repeat of an upsert undo a later one', async () => {
    const { id } = call();
    await here.sink().upsert([{ _id: 1, n: 1 }], call({ id }), { key: '_id' });
    await here.sink().upsert([{ _id: 1, n: 2 }], call(), { key: '_id' });
    await here.sink().upsert([{ _id: 1, n: 1 }], call({ id }), { key: '_id' });
    expect(await here.stored()).toEqual([{ n: 2 }]);
  });

  it('adds exactly while writers share keys and the primary steps down', async () => {
    const admin = site.client.db('admin');
    const primary = async () => (await admin.command({ hello: 1 })).primary;
    const before = await primary();
    const rows = range(20).map((_id) => ({ _id, n: 1 }));
    let batches = 0;
    let isDone = false;
    const writer = async () => {
      while (!isDone) {
        const { id } = call();
        await eventually(() => here.sink().add(rows, call({ id }), { key: '_id' }));
        batches++;
      }
    };
    const writers = Promise.all(range(3).map(writer));
    try {
      await eventually(() => expect(batches).toBeGreaterThan(5));
      await admin.command({ replSetStepDown: 60, secondaryCatchUpPeriodSecs: 30 });
      await eventually(async () => expect([before, undefined]).not.toContain(await primary()));
      const sofar = batches;
      await eventually(() => expect(batches).toBeGreaterThan(sofar + 5));
    } finally {
      isDone = true;
      await writers;
    }
    expect(await here.stored()).toEqual(Array(20).fill({ n: batches }));
  }, 120_000);
});
