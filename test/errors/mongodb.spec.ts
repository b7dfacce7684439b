import { Schema } from 'mongoose';
import { isDataError } from '../../lib/core/index.js';
import { boundedError } from '../../lib/core/model/errors/error-copy.js';
import { evidenceOf, sinkFor } from '../../lib/core/model/errors/evidence.js';
import { freePort } from '../support/free-port.js';
import { describeWithMongo, useMongo } from '../support/use-mongodb.js';
import { evidenceFrom, thrownBy } from './support.js';

const point = (...coordinates) => ({ type: 'Point', coordinates });

describeWithMongo('the errors of a real MongoDB', () => {
  const site = useMongo();
  let views, View;

  beforeAll(async () => {
    views = site.db.collection('views');
    await views.createIndex({ n: 1 }, { unique: true, sparse: true });
    await views.createIndex({ place: '2dsphere' });
    await views.createIndex({ flat: '2d' });
    await views.createIndex({ a: 1, b: 1 });
    View = (await site.mongoose()).model('View', new Schema({ n: Number }));
  });
  beforeEach(() => views.deleteMany({}));

  const add = (_id, by) => ({
    updateOne: { filter: { _id }, update: { $inc: { count: by } }, upsert: true },
  });
  const twice = () => [{ n: 1 }, { n: 2 }, { n: 1 }];
  const loosely = { ordered: false, throwOnValidationError: true };

  it.each([
    ['insertMany', () => views.insertMany(twice())],
    ['an unordered insertMany', () => views.insertMany(twice(), { ordered: false })],
    ['$inc', () => views.bulkWrite([add(1, 1), add(2, 'text')])],
    ["Mongoose's insertMany", () => View.insertMany(twice())],
    ["Mongoose's validation", () => View.insertMany([{ n: 1 }, { n: 'text' }], loosely)],
  ])('shows that %s stored part of its batch', async (_, write) => {
    const error = await thrownBy(write);
    expect(await views.countDocuments()).toBeGreaterThan(0);
    expect([evidenceOf(error), isDataError(error)]).toEqual(['partlyStored', true]);
    expect(evidenceOf(boundedError(error))).toBe('partlyStored');
    expect(sinkFor(new Error('wrapped', { cause: error }))).toBe('mongoCollection');
  });

  it.each([
    ['data', 'a latitude of 200', () => views.insertMany([{ place: point(0, 200) }, {}])],
    ['data', 'a point off a flat map', () => views.insertMany([{ flat: [0, 200] }, {}])],
    ['data', 'two indexed arrays', () => views.insertMany([{ a: [1], b: [1] }, {}])],
    ['data', 'a cast in Mongoose', () => View.insertMany([{ n: 1 }, { n: 'text' }])],
    ['size', 'a text of 16.5 MiB', () => views.insertMany([{ text: 'x'.repeat(17.3e6) }, {}])],
    ['size', 'a text of 20 MB', () => views.insertMany([{ text: 'x'.repeat(20e6) }, {}])],
    ['size', 'bytes of 20 MB', () => views.insertMany([{ bytes: Buffer.alloc(20e6) }, {}])],
    ['size', 'a list of 20 MB', () => views.insertOne({ list: Array(20).fill('x'.repeat(1e6)) })],
  ])('is %p for %s, when nothing is stored', async (expected, _, write) => {
    const error = await thrownBy(write);
    expect(await views.countDocuments()).toBe(0);
    expect([evidenceOf(error), isDataError(error)]).toEqual([expected, true]);
  });

  it.each([
    ['noAnswer', 'a lost connection', { closeConnection: true }],
    ['noAnswer', 'a write concern', { writeConcernError: { code: 64, errmsg: 'timed out' } }],
    ['noAnswer', 'maxTimeMS', { errorCode: 50 }],
    ['outage', 'a server that is not the primary', { errorCode: 10107 }],
    ['unknown', 'a code that no list has', { errorCode: 8 }],
  ])('is %p for %s', async (expected, _, failure) => {
    for (const write of [() => views.insertOne({}), () => views.insertMany([{}, {}])]) {
      await site.failCommand({ times: 1 }, { failCommands: ['insert'], ...failure });
      expect(await evidenceFrom(write)).toBe(expected);
    }
  });

  it('knows a wrong password, and a server that is absent', async () => {
    const insert = (client) => () => client.db().collection('views').insertMany([{}]);
    const stranger = site.connect({ auth: { username: 'app', password: 'wrong' } });
    const url = `mongodb://127.0.0.1:${await freePort()}`;
    const absent = site.connect({ serverSelectionTimeoutMS: 20 }, url);
    expect(await evidenceFrom(insert(stranger))).toBe('outage');
    expect(await evidenceFrom(insert(absent))).toBe('outage');
  });
});
