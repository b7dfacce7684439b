import { checkSame } from '../model/check.js';
import { idsOf } from './book.js';
import { GROUPS } from './groups.js';

const OUTAGES = ['down', 'rejects', 'hangs', 'busy'];
const PARTIAL = ['partial', 'sorts', 'edits', 'takesTwo', 'partlyBusy'];
const DELAYS_MS = { late: 7, rejects: 3, partial: 0, tooLate: 130, hangs: 900 };

/** What the sink returns for a Queue's item. */
export const resultOf = ({ id }) => (id % 5 === 0 ? new RangeError(`row ${id}`) : `row ${id}`);

/** A sink that commits each batch id once, and gives the same answer when an id comes again. */
export class Database {
  /** One manner for every call, in place of the script. */
  mode = undefined;
  takesBadItems = false;
  #members = new Map();
  /** For each committed id, the items that were left out, by index. */
  #commits = new Map();
  #turn = 0;

  constructor(library, book, script) {
    Object.assign(this, { library, book, script });
    /** How every call of the first group is answered, while its database is dead. */
    this.deadManner = book.options.deadGroup;
  }

  /** Returns the error to throw, if any, how long that takes, and the writes newly stored. */
  call(items, { id, group }) {
    const { book, script } = this;
    const dead = group === GROUPS[0] ? this.deadManner : undefined;
    const manner = dead ?? this.mode ?? script[this.#turn++ % script.length] ?? 'ok';
    const rows = items.map((item) => book.writesOf(item));
    const members = idsOf(rows.flat());
    checkSame(members, this.#members.get(id) ?? members, 'batch id', 'what a known id holds');
    this.#members.set(id, members);
    const answer = { delayMs: DELAYS_MS[manner], stored: [], rows };
    if (OUTAGES.includes(manner)) return { ...answer, error: this.#errorFor(manner) };
    if (this.#commits.has(id)) {
      book.saw('known id ignored');
    } else {
      const error = this.#refusal(manner, rows);
      if (error) return { ...answer, error };
      answer.stored = this.#commit(id, manner, rows);
    }
    const failures = this.#commits.get(id) ?? this.#failures(manner, rows);
    if (manner === 'losesReply') return { ...answer, error: new Error('connection reset') };
    const error = this.#report(manner, items, failures);
    if (error) for (const write of rows.flat()) write.mayLackResult = true;
    const results = rows.map(([write]) => resultOf(write));
    return { ...answer, error, results: manner === 'sorts' ? results.reverse() : results };
  }

  #refusal(manner, rows) {
    const { isolate } = this.book.options;
    if (manner === 'fatal') {
      if (!isolate || rows.length === 1) for (const write of rows.flat()) write.wasRejected = true;
      return this.#errorFor('fatal');
    }
    const isSpoilt = !PARTIAL.includes(manner) && rows.some((row) => this.#isBad(row));
    return isSpoilt ? this.#errorFor('bad') : undefined;
  }

  #commit(id, manner, rows) {
    const failures = this.#failures(manner, rows);
    const stored = rows.filter((_, index) => !failures.has(index)).flat();
    for (const write of stored) this.book.store(write);
    for (const index of failures.keys()) for (const write of rows[index]) write.mayBeLate = true;
    if (stored.length > 0) this.#commits.set(id, failures);
    return stored;
  }

  /** Why each item is left out, by index. */
  #failures(manner, rows) {
    const failures = new Map();
    if (!PARTIAL.includes(manner)) return failures;
    rows.forEach((row, index) => {
      const fails = manner === 'takesTwo' ? index >= 2 : (index + this.#turn) % 2 === 0;
      if (this.#isBad(row)) failures.set(index, 'bad');
      else if (fails) failures.set(index, manner === 'partlyBusy' ? 'busy' : 'down');
    });
    return failures;
  }

  /** An index means the new place in an array that is reordered, and the first in one that is edited. */
  #report(manner, items, failures) {
    const last = items.length - 1;
    if (manner === 'sorts') items.reverse();
    if (manner === 'edits') items.reverse().pop();
    if (failures.size === 0) return undefined;
    if (last > 0) this.book.saw(`partial failure of a sink that ${manner}`);
    return new this.library.PartialBatchError(
      Array.from(failures, ([index, why]) => ({
        index: manner === 'sorts' ? last - index : index,
        error: this.#errorFor(why),
      })),
    );
  }

  #isBad(row) {
    return !this.takesBadItems && row.some(({ isBad }) => isBad);
  }

  #errorFor(why) {
    const { NonRetryableError, RetryAfterError } = this.library;
    if (why === 'fatal') return new NonRetryableError();
    if (why === 'busy') return new RetryAfterError(this.#turn % 3 === 0 ? 700 : 40);
    const code = why === 'bad' ? this.book.options.badItems : '57P01';
    const cause = Object.assign(new Error(why), { code, severity: 'ERROR' });
    return new Error('query failed', { cause });
  }
}
