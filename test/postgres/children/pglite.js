// PGlite, for a test to reach by messages: it cannot load inside jest's sandbox.
import { parentPort } from 'node:worker_threads';
import { PGlite } from '@electric-sql/pglite';

const database = await PGlite.create();
await database.query("SET TIME ZONE 'UTC'");

parentPort.on('message', ({ port, args }) => {
  database.query(...args).then(
    (result) => port.postMessage({ result }),
    (error) => port.postMessage({ error: { ...error, message: error.message } }),
  );
});
