import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { once } from 'node:events';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { ClassicLevel } from 'classic-level';
import { systemClock } from '../../lib/flow/clock/system-clock.js';
import { startChild } from './support/children.js';
import {
  bytes,
  deferred,
  lettersOf,
  parkingOf,
  readAll,
  sealOf,
  textOf,
  useScratch,
} from './support/scratch.js';

const NEVER = { cancel() {}, unref() {} };
const scratch = useScratch();
const texts = (groups) => groups.map(({ seal, records }) => [seal?.id, ...records.map(textOf)]);
const idsOf = (groups) => groups.flatMap(({ records }) => records.map(({ id }) => id));
const withRecords = () =>
  readdirSync(scratch.directory).filter((name) =>
    existsSync(join(scratch.directory, name, 'records')),
  );

afterEach(() => jest.restoreAllMocks());

async function worker(options = {}) {
  const session = scratch.open({ shared: true, ...options });
  await session.opened;
  return session;
}

/** Leaves a journal with one record for each text. */
async function leave(...items) {
  const sessions = [];
  for (const text of items) {
    sessions.push(await worker({ clock: { ...systemClock, setTimer: () => NEVER } }));
    sessions.at(-1).append(0, bytes(text));
  }
  for (const session of sessions) await session.close();
}

describe('a shared directory', () => {
  it('gives a start all that no process holds, a plain journal too, and leaves nothing', async () => {
    const plain = scratch.open();
    plain.seal(sealOf('s'), [plain.append(0, bytes('plain'))]);
    await plain.opened;
    await leave('a', 'b');
    await plain.close();

    const session = await worker();
    const groups = await readAll(session);
    expect(texts(groups)).toEqual([
      [undefined, 'a'],
      ['s', 'plain'],
      [undefined, 'b'],
    ]);
    session.remove(idsOf(groups));
    await session.close();
    expect(withRecords()).toEqual([]);
    expect(await scratch.pending()).toEqual([]);
    expect(scratch.logged).toEqual([]);
  });

  it('is taken over whole by a journal that is no longer shared', async () => {
    await leave('a', 'b');
    expect(await scratch.pending()).toEqual(['a', 'b']);
  });

  it('tells a process that runs of a journal that has become free', async () => {
    const other = await worker();
    other.park(other.append(0, bytes('letter')), parkingOf('e'));
    other.append(0, bytes('a'));
    const { promise: adopted, resolve: onAdopt } = deferred();
    const session = await worker({ host: { onAdopt } });
    expect(await readAll(session)).toEqual([]);
    await other.close();
    await adopted;
    expect((await lettersOf(session)).map(textOf)).toEqual(['letter']);
    expect(texts(await readAll(session))).toEqual([[undefined, 'a']]);
  });

  it('keeps an adopted record until the copy that replaces it is on disk', async () => {
    await leave('a', 'b');
    const session = await worker();
    const [, b] = idsOf(await readAll(session));
    jest.spyOn(ClassicLevel.prototype, 'batch').mockRejectedValue(new Error('EIO'));
    session.remove([b]);
    session.append(0, bytes('b again'));
    await expect(session.close()).rejects.toThrow('EIO');
    const written = ClassicLevel.prototype.batch.mock.contexts.map(({ location }) => location);
    expect(written.filter((location) => location.includes('worker-1'))).toEqual([]);
    jest.restoreAllMocks();
    expect(await scratch.pending()).toEqual(['a', 'b']);
  });

  it('never stores two parts of a batch under one id', async () => {
    await leave('a', 'b');
    await scratch.write(async (session) =>
      session.seal(sealOf('s'), idsOf(await readAll(session))),
    );
    const groups = await readAll(scratch.open());
    expect(new Set(groups.map(({ seal }) => seal.id)).size).toBe(2);
  });

  it('starts though another journal in it cannot be opened, and says so', async () => {
    await leave('a', 'b');
    writeFileSync(join(scratch.directory, 'worker-1/journal.json'), '{"format":3}');
    expect(texts(await readAll(await worker()))).toEqual([[undefined, 'a']]);
    expect(scratch.logged).toEqual([expect.stringMatching(/worker-1 has format 3.* wait until/)]);
  });

  it('is refused to a second buffer of the process', async () => {
    await worker();
    await expect(worker({ host: { buffer: 'other' } })).rejects.toMatchObject({
      code: 'BUFFER_JOURNAL_IN_USE',
      message: expect.stringContaining('by the buffer "test"'),
    });
  });

  it('warns a Map that the sink has to compare versions', async () => {
    await worker({ type: 'map' });
    expect(scratch.logged).toEqual([expect.stringContaining('keep the greater version')]);
  });

  it('is refused in a worker thread', async () => {
    const entry = JSON.stringify(join(__dirname, '../../dist/cjs/journal/index.js'));
    const code = `require(${entry}).levelJournal({ directory: 'a', shared: true })`;
    const [error] = await once(new Worker(code, { eval: true }), 'error');
    expect(error.message).toContain('shared cannot be used in a worker thread');
  });
});

describe('lockTimeoutMs', () => {
  let holder;
  beforeEach(async () => {
    holder = startChild(scratch, 'holder.js', [scratch.directory]);
    expect(await holder.message()).toBe('open');
  });

  /** A session whose first try for the lock has failed. */
  async function waiting(lockTimeoutMs) {
    const { promise, resolve } = deferred();
    const setTimer = (callback, ms) => (resolve(), systemClock.setTimer(callback, ms));
    const session = scratch.open({ lockTimeoutMs, clock: { ...systemClock, setTimer } });
    await promise;
    return session;
  }

  it('waits for the process before it to end', async () => {
    const session = await waiting('600000');
    await holder.kill();
    expect(await lettersOf(session)).toEqual([]);
  });

  it('gives up when the time has passed', async () => {
    const { opened } = scratch.open({ lockTimeoutMs: 100 });
    await expect(opened).rejects.toMatchObject({ code: 'BUFFER_JOURNAL_IN_USE' });
  });

  it('does not hold up a close', async () => {
    const session = await waiting(Infinity);
    const failed = session.opened.catch(({ code }) => code);
    await session.close();
    expect(await failed).toBe('BUFFER_JOURNAL_IN_USE');
  });
});
