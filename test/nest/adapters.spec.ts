import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { bullmqTransport } from '../../lib/bullmq/index.js';
import { getBufferToken, QueueBuffer } from '../../lib/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { describeWith } from '../support/describe-with.js';
import { findRedis, INSTALL_REDIS, startRedis } from '../support/redis.js';
import { bootWith, never, recorderOf } from './support.js';

const Recorder = recorderOf();

describe('a buffer with a journal', () => {
  const scratch = mkdtempSync(join(tmpdir(), 'buffer-nest-'));
  const journalIn = (name) => levelJournal({ directory: join(scratch, name) });
  afterAll(() => rmSync(scratch, { recursive: true, force: true }));

  it('keeps what shutdown could not deliver, and replays it at the next boot', async () => {
    const journal = journalIn('restart');
    const first = await bootWith([{ journal, processor: never }], [], { shutdownTimeoutMs: 20 });
    first.get(getBufferToken()).push('kept');
    await first.close();

    const second = await bootWith([{ journal }], [Recorder]);
    await second.close();
    expect(second.get(Recorder).items).toEqual(['kept']);
  });

  it('fails the boot when the journal cannot be opened', async () => {
    const owner = new QueueBuffer({ journal: journalIn('taken'), processor() {} });
    await owner.ready();

    const booting = bootWith([{ journal: journalIn('taken') }], [Recorder]);
    await expect(booting.finally(() => owner.stop())).rejects.toMatchObject({
      name: 'JournalError',
    });
  });

  it.each([
    ['bad options', { name: 'other', capacity: -1 }],
    ['a missing processor', { name: 'other' }],
  ])('lets go of its directory when the boot fails for %s', async (name, other) => {
    const journal = journalIn(name);
    await expect(bootWith([{ journal }, other], [Recorder])).rejects.toThrow('Buffer "other"');

    const app = await bootWith([{ journal }], [Recorder]);
    expect(app.get(getBufferToken()).stats().state).toBe('running');
  });
});

describeWith(
  'redis-server',
  findRedis(),
  INSTALL_REDIS,
)('a buffer with a transport', () => {
  let redis;
  beforeAll(async () => (redis = await startRedis()));
  afterAll(() => redis?.stop());
  const as = (role) => ({
    partitions: 1,
    transport: bullmqTransport({ connection: redis.url, role }),
  });

  it('needs no processor as a producer, and hands over at shutdown', async () => {
    const producer = await bootWith([as('producer')]);
    producer.get(getBufferToken()).pushAll([1, 2]);
    await producer.close();

    await expect(bootWith([as('consumer')])).rejects.toMatchObject({ code: 'BUFFER_NO_HANDLER' });
    const batch = await new Promise((processor, reject) => {
      bootWith([{ ...as('consumer'), processor }]).catch(reject);
    });
    expect(batch).toEqual([1, 2]);
  });
});
