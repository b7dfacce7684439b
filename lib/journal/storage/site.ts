import { join } from 'node:path';
import { plural } from '../../core/runtime/buffer-log.js';
import type { JournalHost } from '../../core/model/ports/journal.js';
import { JournalError, type JournalErrorCode } from '../journal.error.js';

/** The folder of a journal's LevelDB. */
export const RECORDS = 'records';

/** The name of a journal in a shared directory. */
export const WORKER = /^worker-\d+$/;

/** LevelDB wraps the reason for a failed open in a general error. */
export function rootCause(error: unknown): { code?: unknown; message?: unknown } {
  const { cause } = error as { cause?: object };
  return cause ?? (error as object);
}

export function isCorruption(error: unknown): boolean {
  const { code, message } = rootCause(error);
  // A table that is too short is read past its end, which LevelDB calls an error of I/O.
  return code === 'LEVEL_CORRUPTION' || /\.ldb: Invalid argument$/.test(String(message));
}

export function isVolumeFull(error: unknown): boolean {
  return /no space left|quota exceeded|not enough space/i.test(String(rootCause(error).message));
}

/** A directory and the buffer that uses it: all that errors and log lines have to name. */
export class Site {
  constructor(
    /** A shared journal learns its own as it claims it. */
    public directory: string,
    readonly host: JournalHost,
    readonly codecId: string | undefined,
  ) {}

  get recordsPath(): string {
    return join(this.directory, RECORDS);
  }

  get reservePath(): string {
    return join(this.directory, 'reserve');
  }

  /** The same buffer in another directory. */
  at(directory: string): Site {
    return new Site(directory, this.host, this.codecId);
  }

  error(code: JournalErrorCode, detail: string, cause?: unknown): JournalError {
    const options = cause === undefined ? undefined : { cause };
    return new JournalError(code, this.host.buffer, this.directory, detail, options);
  }

  /** Types an error of LevelDB or of the file system. Their messages name files, never items. */
  failure(action: 'opened' | 'read' | 'written', error: unknown): JournalError {
    if (error instanceof JournalError) return error;
    const { message } = rootCause(error);
    const advice = action === 'opened' && isVolumeFull(error) ? '; make room on its volume' : '';
    return isCorruption(error)
      ? this.error('BUFFER_JOURNAL_DAMAGED', `is damaged (${String(message)})`, error)
      : this.error(
          'BUFFER_JOURNAL_IO',
          `could not be ${action} (${String(message)})${advice}`,
          error,
        );
  }

  reportFailedCommit(error: unknown): void {
    const reason = String(rootCause(error).message);
    this.host.log.error(
      'journal commit',
      (n) => `${plural(n, 'commit')} to the journal failed (${reason}).`,
    );
  }

  reportDeleted(): void {
    this.host.log.error(
      'journal deleted',
      () =>
        `the journal in ${this.directory} was deleted or moved while in use. It is being ` +
        'written there again, and until then no write is durable.',
    );
  }

  reportPartlyRescued(): void {
    this.host.log.error(
      'journal rescue',
      () =>
        `part of the journal in ${this.directory} could not be written again. Its items that ` +
        'are not in memory are lost, and the others are not safe until they are delivered.',
    );
  }

  reportSetAside(kept: string): void {
    this.host.log.error(
      'journal replaced',
      () => `another journal had taken this one's place. It is now in ${kept}, undelivered.`,
    );
  }

  reportDamagedRecords(count: number): void {
    this.report('record', count, 'Their items cannot be replayed; the rest can.');
  }

  reportDamagedNotes(count: number): void {
    this.report('note', count, 'Some items may be delivered again, or under a new batch id.');
  }

  reportDamagedLog(bytes: number): void {
    this.report('log byte', bytes, 'The commits in them are lost; the rest is replayed.');
  }

  reportSalvage(kept: string): void {
    this.host.log.error(
      'journal salvage',
      () =>
        `the journal in ${this.directory} had damaged files, and was rebuilt from what could be ` +
        `read. Items may be missing or be delivered again. The old files are in ${kept}.`,
    );
  }

  reportOtherCodec(codec: string | undefined, count: number): void {
    const ours = this.codecId === undefined ? 'has no id' : `is "${this.codecId}"`;
    this.host.log.error(
      `journal codec ${this.directory} ${codec}`,
      () =>
        `the journal in ${this.directory} has ${plural(count, 'record')} of the codec ` +
        `"${codec}", and this buffer's codec ${ours}. They stay there, undelivered, until a ` +
        'start with their codec.',
    );
  }

  reportOtherName(name: string): void {
    this.host.log.warn(
      'journal name',
      () =>
        `the journal in ${this.directory} was last used by the buffer "${name}", whose items ` +
        'this one delivers. Unless it was renamed, give each its own directory.',
    );
  }

  reportNotAdopted({ message }: Error): void {
    const reason = message.slice(message.indexOf('the journal in'));
    this.host.log.error('journal adoption', () => `${reason} Its items wait until that is mended.`);
  }

  private report(noun: string, count: number, effect: string): void {
    if (count === 0) return;
    this.host.log.error(
      `journal ${noun}`,
      (n) =>
        `skipped ${plural(n, `damaged ${noun}`)} of the journal in ${this.directory}. ${effect}`,
      count,
    );
  }
}
