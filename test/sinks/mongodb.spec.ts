import { runInNewContext } from 'node:vm';
import mongoose from 'mongoose';
import { mongoCollection } from '../../lib/mongodb/index.js';
import { inShort } from '../support/long.js';
import { CLIENT_OPTIONS } from '../support/mongodb.js';
import { describeWithMongo, useMongo } from '../support/use-mongodb.js';
import { keepsThePromises } from './promises.js';
import { startLink } from './support.js';

let count = 0;

for (const [server, members, writes] of inShort([
  ['a single server', 0, ['driver insert']],
  ['a replica set', 1, ['Mongoose insert', 'driver add']],
])) {
  describeWithMongo(`mongoCollection on ${server}`, () => {
    const site = useMongo({ members });
    const admin = (command) => site.client.db('admin').command(command);
    let link;
    let connection;
    beforeAll(async () => {
      link = await startLink(site.server.ports[0]);
      // The driver's own retry would hide a lost reply.
      const url = `mongodb://127.0.0.1:${link.port}/test?directConnection=true&retryWrites=false`;
      connection = await mongoose.createConnection(url, CLIENT_OPTIONS).asPromise();
    });
    afterAll(async () => {
      await connection?.close();
      await link?.close();
    });

    async function open(through, kind) {
      const name = `rows${++count}`;
      const validator = { user: { $not: { $lt: 0 } } };
      const rows = await site.db.createCollection(name, { validator });
      if (kind === 'add') await rows.createIndex({ n: 1 }, { unique: true });

      const fields = { n: Number, tag: String, user: Number, times: Number };
      const collection =
        through === 'driver'
          ? connection.getClient().db().collection(name)
          : connection.model(name, new mongoose.Schema(fields, { timestamps: true }), name);
      const sink = mongoCollection({ collection });
      const add = (batch, context, options) => {
        const amounts = batch.map(({ n, user }) => ({ n, user, times: 1 }));
        return sink.add(amounts, context, { key: 'n', ...options });
      };
      return {
        write: kind === 'add' ? add : sink.insert,
        stored: async () =>
          (await rows.find().sort({ n: 1 }).toArray()).flatMap(({ n, times = 1 }) =>
            Array(times).fill(n),
          ),
        bad: (n) => ({ n, user: -1 }),
        loseReply: () => link.loseReplies(kind === 'add' ? /commitTransaction/ : /insert\W+rows/),
        lostReplies: () => link.lost,
        async breakTable() {
          await site.failCommand('alwaysOn', {
            failCommands: ['insert', 'update'],
            errorCode: 14031,
          });
          return () => site.failCommand('off');
        },
        async block() {
          const configureFailPoint = 'hangDuringBatchInsert';
          const data = { shouldCheckForInterrupt: true };
          await admin({ configureFailPoint, mode: 'alwaysOn', data });
          return () => admin({ configureFailPoint, mode: 'off' });
        },
        running: async () =>
          (await admin({ currentOp: 1, failpointMsg: 'hangDuringBatchInsert' })).inprog.length,
        async misset() {
          if (kind === 'insert') return unacknowledged(name);
          await rows.dropIndexes();
          const db = { getCollection: (each) => site.db.collection(each) };
          return {
            write: add,
            mend: (message) => runInNewContext(/db\.get.*\)/.exec(message)[0], { db }),
          };
        },
      };
    }

    function unacknowledged(name) {
      let writeConcern = { w: 0 };
      return {
        write: (rows, context) =>
          mongoCollection({ collection: site.db.collection(name, { writeConcern }) }).insert(
            rows,
            context,
          ),
        mend: (message) => (writeConcern = { w: /w: '(\w+)'/.exec(message)[1] }),
      };
    }

    describe.each(writes)('%s', (write) => {
      const [through, kind] = write.split(' ');
      keepsThePromises(() => open(through, kind), { namesBadRows: kind === 'insert' });
    });
  });
}
