import { clickhouseTable } from 'nestjs-partitioned-buffer/clickhouse';
import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { mongoCollection } from 'nestjs-partitioned-buffer/mongodb';
import { fasterThan } from '../support/goals.mjs';
import { BATCH, recordAt, timed, verify } from '../support/workload.mjs';

function throughBuffer(count, size, processor) {
  const buffer = new QueueBuffer({
    partitions: 4,
    partitionKey: (record) => record.user,
    flushOn: { size },
    processor,
  });
  return timed(count, { write: (n) => buffer.push(recordAt(n)), close: () => buffer.stop() });
}

// A process keeps its client, as an app does, so a round does not pay for the first use.
const connections = new Map();
function connected(name, connect) {
  if (!connections.has(name)) connections.set(name, connect());
  return connections.get(name);
}

const intoClickhouse = (processorOf) => async (count, url) => {
  const { createClient } = await import('@clickhouse/client');
  // By default the server would queue a bare insert for a while, to join it with others.
  const client = connected('clickhouse', () =>
    createClient({ url, clickhouse_settings: { async_insert: 0 } }),
  );
  await client.command({ query: 'DROP TABLE IF EXISTS views' });
  await client.command({
    query: `CREATE TABLE views (user String, page LowCardinality(String), status UInt16,
      durationMs UInt32, at UInt32) ENGINE MergeTree ORDER BY (page, at)
      SETTINGS non_replicated_deduplication_window = 10000`,
  });
  const figures = await throughBuffer(count, 10 * BATCH, processorOf(client));
  const query = 'SELECT count(), uniqExact(at) FROM views';
  const [counts] = await (await client.query({ query, format: 'JSONCompactEachRow' })).json();
  for (const stored of counts) verify('rows stored', Number(stored), count);
  return figures;
};

const intoMongo = (through, processorOf) => async (count, url) => {
  const { default: mongoose } = await import('mongoose');
  const connection = await connected('mongodb', () => mongoose.createConnection(url).asPromise());
  const fields = { user: String, page: String, status: Number, durationMs: Number, at: Number };
  const model = connection.models.View ?? connection.model('View', new mongoose.Schema(fields));
  const collection = connection.db.collection('views');
  await model.init();
  await collection.drop();
  await connection.db.createCollection('views');
  const figures = await throughBuffer(
    count,
    BATCH,
    processorOf(through === 'driver' ? collection : model),
  );
  verify('rows stored', await collection.estimatedDocumentCount(), count);
  return figures;
};

const besideBare = (ours, bare) => ({
  contenders: { ours, 'a bare bulk insert': bare },
  goals: [fasterThan(['a bare bulk insert'], 0.9)],
  plan: { warmUps: 2, rounds: 7 },
});

const mongoCase = (through, count) => ({
  id: `sink-mongodb-${through}`,
  title: `One buffer into MongoDB, with mongoCollection and with insertMany (${through})`,
  server: 'mongodb',
  count,
  ...besideBare(
    intoMongo(through, (collection) => mongoCollection({ collection }).insert),
    intoMongo(through, (collection) => (batch) => collection.insertMany(batch, { ordered: false })),
  ),
});

export default [
  {
    id: 'sink-clickhouse',
    title: "One buffer into ClickHouse, with clickhouseTable and with the client's insert",
    server: 'clickhouse',
    count: 300_000,
    ...besideBare(
      intoClickhouse((client) => clickhouseTable({ client, table: 'views' }).insert),
      intoClickhouse(
        (client) => (values) => client.insert({ table: 'views', values, format: 'JSONEachRow' }),
      ),
    ),
  },
  mongoCase('driver', 80_000),
  mongoCase('mongoose', 16_000),
];
