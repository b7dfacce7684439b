// Runs on the released build. Leaves parked letters and pending items in journals and in Redis.
import { writeFileSync } from 'node:fs';
import { NonRetryableError } from 'nestjs-partitioned-buffer/core';
import { IDS_FILE, inJournal, inRedis, KINDS, open, until } from './buffers.js';

const ids = {};

function processor([{ key }], { id, buffer }) {
  if (key === 'bad') throw new NonRetryableError('Bad row.');
  if (key === 'down') throw Object.assign(new RangeError('Sink down.'), { code: '57P01' });
  ids[buffer] = id;
  return new Promise(() => undefined);
}

async function openAndPark(name, store) {
  const buffer = await open(name, { ...store, processor, retry: { attempts: 1 } });
  for (const [earlier, key] of ['bad', 'down'].entries()) {
    await KINDS[name].write(buffer, key);
    await buffer.flush();
    await until('a letter', async () => (await buffer.deadLetters()).length > earlier);
  }
  return buffer;
}

for (const [name, { write }] of Object.entries(KINDS)) {
  await (await openAndPark(name, inRedis('both'))).stop();
  const producer = await open(name, inRedis('producer'));
  for (const keys of [['first', 'second'], ['third']]) {
    for (const key of keys) await write(producer, key);
    await producer.flush();
  }
  await producer.stop();

  const journalled = await openAndPark(name, inJournal(name));
  await write(journalled, 'first');
  await write(journalled, 'second');
  void journalled.flush();
  await until('the processor', () => name in ids);
  await write(journalled, 'third', { until: 'durable' });
}

// With no stop, the journals are as a crash leaves them.
writeFileSync(IDS_FILE, JSON.stringify(ids));
process.exit();
