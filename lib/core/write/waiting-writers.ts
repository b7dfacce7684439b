import { BufferFullError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import { plural } from '../runtime/buffer-log.js';
import { type Patience, throwIfAborted, watchPatience } from '../runtime/patience.js';
import type { Runtime } from '../runtime/runtime.js';

export interface WaitingWriter<W> {
  /** Equal for writes to one key of a Map or Counter. */
  readonly identity?: { readonly id: unknown };
  readonly patience: Patience;
  /** What stores the write, or undefined if it does not fit yet. A throw refuses it. */
  readonly tryFit: (makeRoom?: (write: W) => W | undefined) => (() => void) | undefined;
  readonly reject: (error: unknown) => void;
}

/** Awaitable writes that wait for room, first come first served. */
export class WaitingWriters<W = never> {
  /** Each with the function that ends its timeout. */
  private readonly line = new Map<WaitingWriter<W>, () => void>();
  /** The writers of each key, in order. */
  private readonly keys = new Map<unknown, Set<WaitingWriter<W>>>();
  isAdmitting = false;

  constructor(
    private readonly runtime: Pick<Runtime, 'name' | 'clock'>,
    private readonly settings: { readonly maxWaiters: number },
    private readonly ledger: Pick<Ledger, 'rejected'>,
    /** A writer has joined or given up. */
    private readonly onChange?: () => void,
  ) {}

  get size(): number {
    return this.line.size;
  }

  hasKey(identity: WaitingWriter<W>['identity']): boolean {
    return identity !== undefined && this.keys.has(identity.id);
  }

  assertHasPlace(): void {
    if (this.size < this.settings.maxWaiters) return;
    const detail = `it has no room, and ${plural(this.size, 'write')} in line for it (maxWaiters)`;
    throw new BufferFullError(this.runtime.name, 'maxWaiters', detail);
  }

  join(writer: WaitingWriter<W>): void {
    const giveUp = (error: Error): void => {
      this.refuse(writer, error);
      this.onChange?.();
    };
    this.line.set(writer, watchPatience(this.runtime, 'room', writer.patience, giveUp));
    const { identity } = writer;
    if (identity)
      this.keys.set(
        identity.id,
        (this.keys.get(identity.id) ?? new Set<typeof writer>()).add(writer),
      );
    this.onChange?.();
  }

  /** Stores writes from the front for as long as they fit. */
  admit(): void {
    if (this.size > 0) this.admitEach(this.line.keys());
  }

  /** Stores one key's writes out of turn, so that a later write to it does not overtake them. */
  admitKey(id: unknown, makeRoom: (write: W) => W | undefined): void {
    this.admitEach(this.keys.get(id) ?? [], makeRoom);
  }

  private admitEach(
    writers: Iterable<WaitingWriter<W>>,
    makeRoom?: (write: W) => W | undefined,
  ): void {
    if (this.isAdmitting) return;
    this.isAdmitting = true;
    for (const writer of writers) {
      let store: (() => void) | undefined;
      try {
        // Writes that share a signal hear of it one by one, and each that leaves moves the line.
        throwIfAborted(this.runtime.name, 'room', writer.patience.signal);
        store = writer.tryFit(makeRoom);
      } catch (error) {
        this.refuse(writer, error);
        continue;
      }
      if (store === undefined) break;
      if (this.leave(writer)) store();
    }
    this.isAdmitting = false;
  }

  refuseAll(error: () => Error): void {
    for (const writer of this.line.keys()) this.refuse(writer, error());
  }

  private refuse(writer: WaitingWriter<W>, error: unknown): void {
    if (!this.leave(writer)) return;
    this.ledger.rejected++;
    writer.reject(error);
  }

  private leave(writer: WaitingWriter<W>): boolean {
    this.line.get(writer)?.();
    if (!this.line.delete(writer)) return false;
    const ofKey = writer.identity && this.keys.get(writer.identity.id);
    if (ofKey?.delete(writer) && ofKey.size === 0) this.keys.delete(writer.identity?.id);
    return true;
  }
}
