import { idsOf } from '../audit/book.js';
import { check, checkSame } from '../model/check.js';

export const TIMEOUT_MS = 100;
const LATE_MS = 130;

const withCode = (code, more) => Object.assign(new Error('failed'), { code, ...more });

/** Each way to refuse a call. No list of errors knows the last four. */
const ERRORS = {
  outage: () => new Error('query failed', { cause: withCode('57P01', { severity: 'FATAL' }) }),
  refused: () => withCode('ECONNREFUSED', { syscall: 'connect' }),
  busy: ({ RetryAfterError }, calls) => new RetryAfterError(40 + calls ** 2),
  hangs: () => new Error('too late'),
  fatal: ({ NonRetryableError }) => new NonRetryableError(),
  data: () => withCode('23502', { severity: 'ERROR' }),
  bug: () => new TypeError('undefined is not a function'),
  trigger: () => withCode('P0001', { severity: 'ERROR' }),
  http: () => Object.assign(new Error('Internal Server Error'), { status: 500 }),
  text: () => 'no',
};

/**
 * A sink that stores a batch at once or not at all, and knows what it has stored only by `id` and
 * `partOf`. A manner is a name in `ERRORS`, or else a way to store.
 */
export class Sink {
  /** One manner for every call, in place of the script. */
  mode = undefined;
  /** How it refuses a call that holds a key of its first shard. */
  shard = undefined;
  takesBadItems = false;
  #members = new Map();
  /** The writes that each id has stored. */
  #commits = new Map();
  #turn = 0;

  constructor(fleet, script) {
    const { library, book, options } = fleet;
    Object.assign(this, { fleet, library, book, options, script });
    this.limit = options.sizeLimit ?? Infinity;
  }

  /**
   * Fills in the answer to a call: `delayMs`, the `error` if any, and `why` it is refused or else
   * the `failures` of its rows.
   */
  answer(call) {
    const { script, options } = this;
    const manner = this.mode ?? script[this.#turn++ % script.length] ?? 'ok';
    this.#checkIds(call);
    call.delayMs = manner === 'late' ? 7 : options.callMs;
    call.why = this.#refusal(manner, call);
    if (call.why === 'hangs' || manner === 'tooLate') call.delayMs = LATE_MS;
    if (call.why !== undefined)
      return void (call.error = ERRORS[call.why](this.library, this.#turn));
    this.#commit(manner, call);
    if (manner === 'losesReply') call.error = withCode('ECONNRESET', { syscall: 'read' });
    else if (call.failures.size > 0) call.error = this.#partialError(call.failures);
  }

  get isDown() {
    return this.mode in ERRORS;
  }

  isBad(row) {
    return !this.takesBadItems && row.some(({ isBad }) => isBad);
  }

  #checkIds({ id, partOf = [], writes }) {
    const members = this.#members.get(id) ?? writes;
    const isSame = members.length === writes.length && members.every((w, at) => w === writes[at]);
    if (!isSame) checkSame(idsOf(writes), idsOf(members), 'batch id', 'what a known id holds');
    this.#members.set(id, writes);
    for (const whole of partOf) {
      const all = this.#members.get(whole) ?? writes;
      const isPart = whole !== id && writes.every((write) => all.includes(write));
      check(isPart, 'partOf', 'it names a batch that did not hold these items');
    }
  }

  /** As in a database, rows are checked before the id is. */
  #refusal(manner, { rows, writes }) {
    const { badItems, namesBadItems, tooLarge } = this.options;
    if (manner in ERRORS) return manner;
    if (this.shard && writes.some((write) => write.isInFirstShard)) return this.shard;
    if (rows.length > this.limit) return tooLarge;
    return !namesBadItems && rows.some((row) => this.isBad(row)) ? badItems : undefined;
  }

  #commit(manner, call) {
    const { id, partOf = [], rows } = call;
    const known = [id, ...partOf].flatMap((each) => this.#commits.get(each) ?? []);
    if (known.length > 0) this.book.saw(`known ${this.#commits.has(id) ? 'id' : 'whole'} ignored`);
    const stored = [];
    const { badItems } = this.options;
    call.failures = new Map();
    rows.forEach((row, index) => {
      if (known.includes(row[0])) return;
      const isLeftOut = manner === 'partial' ? index % 2 === 1 : manner === 'takesOne' && index > 0;
      if (this.isBad(row)) call.failures.set(index, badItems === 'hangs' ? 'bug' : badItems);
      else if (isLeftOut) call.failures.set(index, 'outage');
      else stored.push(...row);
    });
    for (const index of call.failures.keys()) for (const w of rows[index]) w.mayBeLate = true;
    if (stored.length > 0) this.#commits.set(id, [...(this.#commits.get(id) ?? []), ...stored]);
    for (const write of stored) this.fleet.noteStored(write, call);
  }

  #partialError(failures) {
    const errorOf = ([index, why]) => ({ index, error: ERRORS[why](this.library) });
    return new this.library.PartialBatchError(Array.from(failures, errorOf));
  }
}
