// What the writer and the reader agree on. Each gets the folder and the Redis URL as arguments.
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { bullmqTransport } from 'nestjs-partitioned-buffer/bullmq';
import { CounterBuffer, MapBuffer, QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { levelJournal } from 'nestjs-partitioned-buffer/journal';

const [folder, connection] = process.argv.slice(2);

/** Where the writer notes the id of the batch that each journal's processor had at the crash. */
export const IDS_FILE = join(folder, 'ids.json');

const value = { at: new Date(1), big: 2n ** 70n, bytes: Buffer.of(0, 255), set: new Set(['é😀']) };

/** For each kind: how to write under a key, and the item that this gives a processor. */
export const KINDS = {
  queue: {
    Kind: QueueBuffer,
    write: (buffer, key, options) => buffer.pushAsync({ key, value }, options),
    itemOf: (key) => ({ key, value }),
  },
  map: {
    Kind: MapBuffer,
    write: (buffer, key, options) => buffer.putNewerAsync(key, value, 7n, options),
    itemOf: (key) => ({ key, value, version: 7n, updates: 0 }),
  },
  counter: {
    Kind: CounterBuffer,
    write: (buffer, key, options) => buffer.incrementAsync(key, 2.5, options),
    itemOf: (key) => ({ key, count: 2.5 }),
  },
};

export const inJournal = (name) => ({ journal: levelJournal({ directory: join(folder, name) }) });
export const inRedis = (role) => ({ transport: bullmqTransport({ connection, role }) });

export async function open(name, options) {
  const settings = { name, partitions: 1, processingIntervalMs: Infinity, ...options };
  const buffer = new KINDS[name].Kind(settings);
  await buffer.ready();
  return buffer;
}

export async function until(what, isSo) {
  const deadline = performance.now() + 30_000;
  while (!(await isSo())) {
    if (performance.now() > deadline) throw new Error(`Waited in vain for ${what}.`);
    await delay(20);
  }
}
