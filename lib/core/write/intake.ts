import type { Engine } from '../engine/engine.js';
import { BufferInputError, callbackFailed } from '../model/errors/errors.js';
import type { Topic } from '../runtime/event-hub.js';
import { readWriteOptions, type WriteOptions } from '../options/call-options.js';
import type { AdmissionSettings } from '../options/option-checks.js';
import type { Ledger } from '../model/ledger.js';
import { keyId } from '../model/key-id.js';
import type { Router } from './router.js';
import { collect } from './arguments.js';
import { type Draft, IGNORED } from './draft.js';

/**
 * Decides whether a write gets in. First it is drafted, which runs all the user's functions and
 * may throw; then it is committed, which cannot; only then are listeners told.
 */
export class Intake<T> {
  /** 0 while any write needs more than storing. */
  private plainBelow = 0;
  private hasPlainOptions = false;
  private isDrafting = false;
  private readonly ledger: Ledger;
  private readonly router: Router;
  private readonly writes: Topic<'write'>;

  constructor(
    private readonly engine: Engine<T>,
    private readonly admission: AdmissionSettings | undefined,
  ) {
    this.ledger = engine.ledger;
    this.router = engine.router;
    this.writes = engine.runtime.events.topics.write;
  }

  // The next two are methods because V8 inlines a getter of their size last, if at all.

  /** Whether one more item can go straight to the stock, with no draft. */
  takesPlainItem(): boolean {
    return this.ledger.held < this.plainBelow && !this.writes.isHeard;
  }

  /** Whether a waiting entry can be changed in place, with no draft. */
  takesPlainChange(): boolean {
    return this.hasPlainOptions && !this.writes.isHeard;
  }

  /** Routes a write that has no draft, and counts it as rejected if that throws. */
  routeOf(subject: unknown, options: WriteOptions | undefined): number {
    return options === undefined && !this.router.isNeeded ? 0 : this.route(subject, options);
  }

  /** Reads the argument of a bulk write, which counts as one rejected item if that throws. */
  collect<M>(call: string, members: Iterable<M>, limit = Infinity): M[] {
    try {
      return collect(this.engine.name, call, members, limit);
    } catch (error) {
      this.ledger.rejected++;
      throw error;
    }
  }

  /** Call it when room was freed or taken, or the options or the state have changed. */
  review(): void {
    const { line, room } = this.engine;
    if (this.isDrafting) return;
    line.advance();
    room.review();
    this.updatePlainness();
  }

  /** Writes one item or many, and returns how many were taken. A throw has written nothing. */
  write(count: number, draftAll: () => Draft<T>[]): number {
    const { settings, line, room, overflow } = this.engine;
    const drafts = this.vet(count, () => {
      const all = draftAll();
      if (settings.overflow === 'reject') {
        let items = 0;
        let bytes = 0;
        for (const draft of all) {
          items += draft.items;
          bytes += draft.bytes;
        }
        if (!line.leavesRoomFor(items, bytes)) throw room.fullError(items, bytes);
      }
      for (const draft of all) this.admit(draft);
      return all;
    });
    let taken = drafts;
    if (settings.overflow === 'reject') for (const draft of drafts) draft.commit(false);
    else taken = overflow.commitWhatFits(drafts);
    overflow.announceDrops();
    let stored = 0;
    for (const draft of taken) if (this.announce(draft)) stored++;
    this.review();
    return stored;
  }

  /** Runs the checks of a write of `count` items, which are rejected if one throws. */
  vet<R>(count: number, check: () => R): R {
    try {
      this.engine.lifecycle.assertWritable();
      return this.draft(check);
    } catch (error) {
      this.ledger.rejected += count;
      throw error;
    }
  }

  /** Runs user code that works out a write, and keeps it from changing the buffer meanwhile. */
  draft<R>(work: () => R): R {
    this.assertNotDrafting();
    this.isDrafting = true;
    this.plainBelow = 0;
    this.hasPlainOptions = false;
    try {
      return work();
    } finally {
      this.isDrafting = false;
      this.updatePlainness();
    }
  }

  assertNotDrafting(): void {
    if (!this.isDrafting) return;
    const detail = 'a key, size or merge function must not change the buffer that calls it';
    throw new BufferInputError('BUFFER_UNSUPPORTED', this.engine.name, detail);
  }

  /** Throws if the write's admission key is over its rate. */
  admit(draft: Draft<T>): void {
    if (this.admission === undefined) return;
    const { limiter, key: keyOf } = this.admission;
    let key: unknown;
    try {
      key = keyOf(draft.subject);
    } catch (error) {
      throw callbackFailed(this.engine.name, 'admission.key', error);
    }
    // By identity, a key such as [tenant, region] would get a fresh limiter at every write.
    if (typeof key === 'object') key = keyId(this.engine.name, key);
    const retryAfterMs = limiter.tryAcquire(key);
    if (retryAfterMs > 0) throw limiter.limitedError(key, retryAfterMs);
  }

  /** Tells listeners of a committed write, and returns whether it stored anything. */
  announce({ item, route }: Draft<T>): boolean {
    if (item === IGNORED) return false;
    if (this.writes.isHeard) {
      const partition = route % this.engine.settings.partitions;
      this.writes.emit({ buffer: this.engine.name, partition, item });
    }
    return true;
  }

  // Apart from `routeOf`, so that V8 can inline all that a write to one partition runs.
  private route(subject: unknown, options: WriteOptions | undefined): number {
    try {
      return this.router.routeOf(
        subject,
        options === undefined ? undefined : readWriteOptions(this.engine.name, options),
      );
    } catch (error) {
      this.ledger.rejected++;
      throw error;
    }
  }

  private updatePlainness(): void {
    const { settings, packer, lifecycle, line, room } = this.engine;
    this.hasPlainOptions =
      lifecycle.isWritable &&
      this.admission === undefined &&
      settings.idleMs === Infinity &&
      // An entry that was measured before the bytes options were turned off has a size to give up.
      this.ledger.bytes === 0 &&
      !packer.isNeeded;
    this.plainBelow = this.hasPlainOptions && line.size === 0 ? room.calmBelow : 0;
  }
}
