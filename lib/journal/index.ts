export type { CodecType } from '../codec/codec-types.js';
export { msgpackCodec, type MsgpackCodecOptions } from '../codec/msgpack-codec.js';
export type { Codec } from '../core/model/ports/codec.js';
export type { Journal } from '../core/model/ports/journal.js';
export { JournalError, type JournalErrorCode } from './journal.error.js';
export { levelJournal, type LevelJournalOptions } from './level-journal.js';
