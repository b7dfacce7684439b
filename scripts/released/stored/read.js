// Runs on today's package, and must find all that write.js left.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { IDS_FILE, inJournal, inRedis, KINDS, open, until } from './buffers.js';

const ids = JSON.parse(readFileSync(IDS_FILE, 'utf8'));

const LETTERS = [
  ['bad', 'nonRetryable', 'NonRetryableError', 'Bad row.'],
  ['down', 'exhausted', 'RangeError', 'Sink down.'],
];

/** Checks the pending batches, then the letters and their redrive. Returns the batches' ids. */
async function readAll(name, store) {
  const { itemOf } = KINDS[name];
  const [batches, batchIds] = [[], []];
  const processor = (batch, { id }) => {
    batches.push([...batch]);
    batchIds.push(id);
  };
  // Otherwise the batch that ran out of attempts would be tried again unasked.
  const buffer = await open(name, { ...store, processor, retry: { autoRedrive: false } });
  const delivery = async (count) => {
    await buffer.flush();
    await until(`${count} items`, () => batches.flat().length >= count);
    return batches.splice(0);
  };

  assert.deepEqual(await delivery(3), [['first', 'second'].map(itemOf), [itemOf('third')]]);

  const letters = await buffer.deadLetters();
  assert.deepEqual(
    letters.map(({ item, reason, error }) => [item, reason, error.name, error.message]),
    LETTERS.map(([key, ...rest]) => [itemOf(key), ...rest]),
  );
  assert.equal(letters[1].error.code, '57P01');

  assert.equal(await buffer.redrive(), 2);
  assert.deepEqual((await delivery(2)).flat(), ['bad', 'down'].map(itemOf));
  assert.deepEqual(await buffer.deadLetters(), []);
  await buffer.stop();
  assert.deepEqual(batches, []);
  return batchIds;
}

for (const name of Object.keys(KINDS)) {
  console.log(`Reading the ${name}'s journal.`);
  const [firstId] = await readAll(name, inJournal(name));
  assert.equal(firstId, ids[name]);
  console.log(`Reading the ${name}'s jobs in Redis.`);
  await readAll(name, inRedis('both'));
}
