import { resolve } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { codecCheck } from '../codec/codec-check.js';
import { defaultCodec } from '../codec/msgpack-codec.js';
import type { Codec } from '../core/model/ports/codec.js';
import type { Journal } from '../core/model/ports/journal.js';
import { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
import { checkOptions, required } from '../flow/options/check-options.js';
import { duration, flag, integer, type Numeric, text } from '../flow/options/checks.js';
import { openJournal } from './sharing/open-journal.js';

export interface LevelJournalOptions {
  /** A directory on a local disk, for one buffer. It is created if missing. */
  readonly directory: string;
  /** Turns items into bytes and back. Default: `msgpackCodec()`. */
  readonly codec?: Codec;
  /**
   * Lets several processes use the directory. Each takes a journal of its own beneath it, and
   * delivers those that no process holds. Not for worker threads. Default: false.
   */
  readonly shared?: boolean;
  /** How long to wait for a directory that is in use. A shared one never is. Default: 0. */
  readonly lockTimeoutMs?: Numeric;
  /**
   * The most disk that this process's journal takes, from 100,000. That includes the room that it
   * needs to drain, so the buffer is full sooner. Default: whatever the volume has.
   */
  readonly maxBytes?: Numeric;
  /**
   * For a Queue: items that memory has no room for wait on disk, so the buffer is full only when
   * the disk is. They reach the processor as decoded copies. Default: true under `auto`, else false.
   */
  readonly spill?: boolean;
}

const OWNER = 'levelJournal';

const CHECKS = {
  directory: text,
  codec: codecCheck,
  shared: flag,
  spill: flag,
  lockTimeoutMs: duration({ min: 0, infinite: true }),
  maxBytes: integer({ min: 100_000, infinite: true }),
};

/** The `journal` option: keeps a buffer's items in LevelDB, so that they outlive a crash. */
export function levelJournal(options: LevelJournalOptions): Journal {
  const checked = checkOptions(OWNER, options, CHECKS);
  const { codec = defaultCodec, shared = false, lockTimeoutMs = 0, maxBytes = Infinity } = checked;
  const directory = resolve(required(OWNER, 'directory', checked.directory));
  if (shared && !isMainThread) {
    // LevelDB drops a process's lock when another of its threads tries for it.
    const rule = 'cannot be used in a worker thread; give each thread its own directory';
    throw new BufferOptionsError(OWNER, 'shared', rule, shared);
  }
  const codecId = typeof codec.id === 'string' ? codec.id : undefined;
  const settings = { directory, codecId, shared, lockTimeoutMs, maxBytes };
  return { codec, spill: checked.spill, open: (host) => openJournal(settings, host) };
}
