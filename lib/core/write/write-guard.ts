import { BufferInputError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';

/** Says whether the buffer takes a write now, and whether that write may take the fast path. */
export class WriteGuard {
  /** The fast path adds items while fewer than this are held. */
  private fastBelow = 0;
  private isFast = false;
  isPreparing = false;
  /** Set while no write is taken. */
  private refusal: (() => Error) | undefined = undefined;

  constructor(
    private readonly buffer: string,
    private readonly ledger: Pick<Ledger, 'held' | 'rejected'>,
    private readonly writeEvent: { readonly isHeard: boolean },
  ) {}

  // The next two are methods because V8 inlines a getter of their size last, if at all.

  /** Whether one more item can go straight into its lane, unprepared. */
  mayAddFast(): boolean {
    return this.ledger.held < this.fastBelow && !this.writeEvent.isHeard;
  }

  /** Whether a waiting entry can be changed in place. */
  mayChangeFast(): boolean {
    return this.isFast && !this.writeEvent.isHeard;
  }

  allowFast(isAllowed: boolean, below: number): void {
    this.isFast = isAllowed && this.refusal === undefined;
    this.fastBelow = this.isFast ? below : 0;
  }

  get isClosed(): boolean {
    return this.refusal !== undefined;
  }

  close(refusal: () => Error): void {
    this.refusal = refusal;
    this.allowFast(false, 0);
  }

  /** Runs the checks of a write, whose items are rejected if one throws. */
  check<R>(items: { readonly length: number }, checks: () => R): R {
    try {
      if (this.refusal !== undefined) throw this.refusal();
      return this.prepare(checks);
    } catch (error) {
      throw this.rejected(error, items.length);
    }
  }

  /** Counts a write that is about to throw. */
  rejected(error: unknown, count = 1): unknown {
    this.ledger.rejected += count;
    return error;
  }

  /** Runs user code that works out a write, and keeps it from changing the buffer meanwhile. */
  prepare<R>(work: () => R): R {
    this.assertNotPreparing();
    const { isFast, fastBelow } = this;
    this.isPreparing = true;
    this.allowFast(false, 0);
    try {
      return work();
    } finally {
      this.isPreparing = false;
      this.allowFast(isFast, fastBelow);
    }
  }

  assertNotPreparing(): void {
    if (!this.isPreparing) return;
    const detail = 'a key, size or merge function must not change the buffer that calls it';
    throw new BufferInputError('BUFFER_UNSUPPORTED', this.buffer, detail);
  }
}
