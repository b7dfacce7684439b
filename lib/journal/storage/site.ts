import { plural } from '../../core/runtime/buffer-log.js';
import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import { JournalError, type JournalErrorCode } from '../journal.error.js';

/** LevelDB wraps the reason for a failed open in a general error. */
export function rootCause(error: unknown): { code?: unknown; message?: unknown } {
  const { cause } = error as { cause?: object };
  return cause ?? (error as object);
}

export function isCorruption(error: unknown): boolean {
  return rootCause(error).code === 'LEVEL_CORRUPTION';
}

/** A directory and the buffer that uses it: all that errors and log lines have to name. */
export class Site {
  constructor(
    readonly directory: string,
    readonly host: AdapterHost,
  ) {}

  error(code: JournalErrorCode, detail: string, cause?: unknown): JournalError {
    const options = cause === undefined ? undefined : { cause };
    return new JournalError(code, this.host.buffer, this.directory, detail, options);
  }

  /** Types an error of LevelDB or of the file system. Their messages name files, never items. */
  failure(action: 'opened' | 'read' | 'written', error: unknown): JournalError {
    if (error instanceof JournalError) return error;
    const { message } = rootCause(error);
    return isCorruption(error)
      ? this.error('BUFFER_JOURNAL_DAMAGED', `is damaged (${String(message)})`, error)
      : this.error('BUFFER_JOURNAL_IO', `could not be ${action} (${String(message)})`, error);
  }

  reportFailedCommit(error: unknown): void {
    const reason = String(rootCause(error).message);
    this.host.log.error(
      'journal commit',
      (n) => `${plural(n, 'commit')} to the journal failed (${reason}).`,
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
