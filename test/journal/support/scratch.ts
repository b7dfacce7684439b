import {
  cpSync,
  lstatSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { QueueBuffer } from '../../../lib/core/index.js';
import { BufferLog } from '../../../lib/core/runtime/buffer-log.js';
import { systemClock } from '../../../lib/flow/clock/system-clock.js';
import { levelJournal } from '../../../lib/journal/index.js';

/** Gives each test an empty directory, and closes what the test has opened in it. */
export function useScratch() {
  const scratch = {
    root: '',
    directory: '',
    logged: [],
    cleanups: [],
    logger: {
      warn: (line) => scratch.logged.push(line),
      error: (line) => scratch.logged.push(line),
    },

    /** A session, as the engine would open it. */
    open({ type = 'queue', clock = systemClock, host: more = {}, ...options } = {}) {
      const log = new BufferLog('test', scratch.logger, clock);
      const host = { buffer: 'test', type, partitions: 1, clock, log, ...more };
      const session = levelJournal({ directory: scratch.directory, ...options }).open(host);
      scratch.cleanups.push(() => session.close());
      return session;
    },

    /** Makes changes in a session of their own. */
    async write(change, options) {
      const session = scratch.open(options);
      await session.opened;
      await change(session);
      await session.close();
    },

    /** The text of every pending record, as a new session finds it. */
    async pending(type = 'queue') {
      const session = scratch.open({ type });
      const groups = await readAll(session);
      await session.close();
      return groups.flatMap((group) => group.records.map(textOf));
    },

    /** A buffer on the directory that delivers only when told to, into `delivered`. */
    buffer(Kind, options = {}) {
      const delivered = [];
      const buffer = new Kind({
        journal: levelJournal({ directory: scratch.directory }),
        logger: scratch.logger,
        partitions: 1,
        processingIntervalMs: Infinity,
        processor: (batch) => void delivered.push(...batch),
        ...options,
      });
      scratch.cleanups.push(() => buffer.stop({ timeoutMs: 1 }));
      return Object.assign(buffer, { delivered });
    },

    /** Goes on with the directory as a crash would leave it now. No commit may be under way. */
    crash() {
      const copy = join(scratch.root, `after-${scratch.cleanups.length}`);
      cpSync(scratch.directory, copy, { recursive: true });
      scratch.directory = copy;
    },

    /** All that the next start delivers. */
    async replay(Kind = QueueBuffer, options = {}) {
      const buffer = scratch.buffer(Kind, options);
      await buffer.ready();
      await buffer.stop();
      return buffer.delivered;
    },

    files: (suffix = '') =>
      readdirSync(join(scratch.directory, 'records'))
        .filter((file) => file.endsWith(suffix))
        .map((file) => join(scratch.directory, 'records', file)),

    diskBytes: () =>
      scratch
        .files()
        .reduce((sum, file) => sum + (statSync(file, { throwIfNoEntry: false })?.size ?? 0), 0),
  };

  beforeEach(() => {
    scratch.root = mkdtempSync(join(tmpdir(), 'journal-'));
    scratch.directory = join(scratch.root, 'journal');
    scratch.logged = [];
  });
  afterEach(async () => {
    await Promise.allSettled(scratch.cleanups.splice(0).map(async (cleanup) => cleanup()));
    rmSync(scratch.root, { recursive: true, force: true });
  });
  return scratch;
}

/** Every file beneath a directory, with its content. */
export const contentsOf = (directory) =>
  readdirSync(directory, { recursive: true })
    .map((name) => join(directory, name))
    .filter((path) => lstatSync(path).isFile())
    .map((path) => [path, readFileSync(path, 'hex')]);

export const bytes = (text) => Buffer.from(text);
export const textOf = (record) => Buffer.from(record.payload).toString();
export const sealOf = (id) => ({ id, partition: 3, trigger: 'size' });
export const range = (length) => Array.from({ length }, (_, n) => n);

export const parkingOf = (error, more = {}) => ({
  error,
  attempts: 2,
  partition: 1,
  reason: 'exhausted',
  superseded: false,
  ...more,
});

export async function readAll(session, maxRecords = 1000) {
  const groups = [];
  for (;;) {
    const page = await session.read(maxRecords, Infinity);
    if (page.length === 0) return groups;
    groups.push(...page);
  }
}

export async function lettersOf(session) {
  const letters = [];
  for (let page; (page = await session.readLetters()).length > 0;) letters.push(...page);
  return letters;
}

export function deferred() {
  let resolve;
  const promise = new Promise((settle) => (resolve = settle));
  return { promise, resolve };
}
