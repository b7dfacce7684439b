import { MongoClient } from 'mongodb';
import { describeWith } from './describe-with.js';
import { CLIENT_OPTIONS, findMongo, INSTALL_MONGODB, startMongo } from './mongodb.js';

export const describeWithMongo = describeWith('MongoDB', findMongo(), INSTALL_MONGODB);

/** A MongoDB for the enclosing suite. `server`, `client` and `db` are set before its first test. */
export function useMongo(options = {}) {
  const clients = [];
  const site = {
    server: undefined,
    client: undefined,
    db: undefined,
    /** Another client, which is closed with the suite. */
    connect(clientOptions = {}, url = site.server.url) {
      const client = new MongoClient(url, { ...CLIENT_OPTIONS, ...clientOptions });
      clients.push(client);
      return client;
    },
    /** A Mongoose connection, which is closed with the suite. */
    async mongoose(clientOptions = {}) {
      const { default: mongoose } = await import('mongoose');
      const connection = mongoose.createConnection(site.server.url, {
        ...CLIENT_OPTIONS,
        ...clientOptions,
      });
      clients.push(connection);
      return connection.asPromise();
    },
    /** Sets the server's `failCommand` fail point; `mode` is `{ times }`, `'alwaysOn'` or `'off'`. */
    failCommand: (mode, data = {}) =>
      site.client.db('admin').command({ configureFailPoint: 'failCommand', mode, data }),
  };
  beforeAll(async () => {
    site.server = await startMongo(options);
    site.client = await site.connect().connect();
    site.db = site.client.db();
  }, 120_000);
  afterAll(async () => {
    await Promise.all(clients.map((client) => client.close()));
    await site.server?.stop();
  });
  return site;
}
