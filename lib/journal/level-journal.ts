import { resolve } from 'node:path';
import { codecCheck } from '../codec/codec-check.js';
import { defaultCodec } from '../codec/msgpack-codec.js';
import type { Codec } from '../core/model/ports/codec.js';
import type { Journal } from '../core/model/ports/journal.js';
import { checkOptions, required } from '../flow/options/check-options.js';
import { text } from '../flow/options/checks.js';
import { LevelSession } from './session/level-session.js';

export interface LevelJournalOptions {
  /** A directory on a local disk, for one buffer in one process. It is created if missing. */
  readonly directory: string;
  /** Turns items into bytes and back. Default: MessagePack, refusing what would lose data. */
  readonly codec?: Codec;
}

const OWNER = 'levelJournal';

/** The `journal` option: keeps a buffer's items in LevelDB, so that they outlive a crash. */
export function levelJournal(options: LevelJournalOptions): Journal {
  const checked = checkOptions(OWNER, options, { directory: text, codec: codecCheck });
  const directory = resolve(required(OWNER, 'directory', checked.directory));
  return {
    codec: checked.codec ?? defaultCodec,
    open: (host) => new LevelSession(directory, host),
  };
}
