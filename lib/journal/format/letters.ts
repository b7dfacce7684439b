import { createHash } from 'node:crypto';
import type { Parking } from '../../core/model/ports/journal.js';
import { restoreGroup, storeGroup, type StoredGroup } from './groups.js';
import { restoreError, storeError, type StoredError } from '../../core/model/errors/error-copy.js';

const NAME_DIGITS = 16;

/** All of a parking that the letters of one batch have in common. */
export type Cause = Omit<Parking, 'superseded' | 'index'>;

type StoredCause = Omit<Cause, 'error' | 'group'> & { error: StoredError; group?: StoredGroup };

/** A letter's own note. It names its cause, or in format 1 holds it. */
export interface Letter {
  readonly cause: string | Cause;
  readonly superseded: boolean;
  readonly index?: number;
}

/** Gives each cause's note, and the name that its content has. It serves one commit. */
export class CauseEncoder {
  private last: { error: unknown; rest: string; name: string; body: Buffer } | undefined;

  encode({ error, ...parking }: Parking): { readonly name: string; readonly body: Buffer } {
    const fields = {
      ...parking,
      group: storeGroup(parking.group),
      superseded: undefined,
      index: undefined,
    };
    const rest = JSON.stringify(fields);
    if (this.last?.rest !== rest || this.last.error !== error) {
      const body = Buffer.from(JSON.stringify({ ...fields, error: storeError(error, 'brief') }));
      const name = createHash('sha256').update(body).digest('hex').slice(0, NAME_DIGITS);
      this.last = { error, rest, name, body };
    }
    return this.last;
  }
}

export function decodeCause(body: Buffer): Cause {
  return restoreCause(JSON.parse(body.toString()) as StoredCause);
}

export function encodeLetter(cause: string, { superseded, index }: Parking): Buffer {
  return Buffer.from(JSON.stringify({ cause, superseded: superseded || undefined, n: index }));
}

export function decodeLetter(body: Buffer): Letter {
  const stored = JSON.parse(body.toString()) as StoredCause & {
    cause?: string;
    superseded?: boolean;
    n?: number;
  };
  const { cause = restoreCause(stored), superseded = false, n: index } = stored;
  return { cause, superseded, ...(index !== undefined && { index }) };
}

function restoreCause(stored: StoredCause): Cause {
  return { ...restoreGroup(stored), error: restoreError(stored.error, 'brief') };
}
