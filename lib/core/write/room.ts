import { Link, LinkedList } from '../../flow/waiting/linked-list.js';
import type { LaneSet } from '../lanes/lane-set.js';
import { BufferFullError, BufferInputError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import { type Group, groupOf, type Route } from '../model/route.js';
import type { Settings } from '../options/settings.js';
import { plural } from '../runtime/buffer-log.js';
import { type Patience, throwIfAborted, watchPatience } from '../runtime/patience.js';
import type { Runtime } from '../runtime/runtime.js';
import type { HeapLimit } from './heap-limit.js';
import type { CapacityLimit, GroupLimit, JournalLimit, Limit, Line, TurnLimit } from './limits.js';
import type { Need, PreparedWrite } from './prepare.js';
import type { SpillLimit } from './spill.js';

/** A buffer's limits. One that its options leave off is undefined. */
export interface Limits<T> {
  readonly groups: GroupLimit<T> | undefined;
  readonly heap: HeapLimit | undefined;
  readonly capacity: CapacityLimit;
  readonly turn: TurnLimit;
  readonly disk: JournalLimit | undefined;
  /** It answers for `heap` and `capacity`, which then refuse nothing themselves. */
  readonly spill: SpillLimit<T> | undefined;
}

/**
 * Says whether a write fits, and acts when the room changes.
 *
 *     a write, an outcome, a timer ─▶ update ─┬─▶ WaitingWriters   let in, first come first served
 *                                             ├─▶ the lanes        deliver, if a limit presses
 *                                             └─▶ WriteGuard       how far writes go unasked
 */
export class Room<T> {
  /** Whether no writer waits and no letter is parked. */
  isUncontested = false;
  /** In the order in which they are blamed for a refusal. */
  private readonly asked: readonly Limit[];
  private readonly all: readonly Limit[];
  /** Up to these, more items and bytes change nothing that `update` acts on. */
  private steadyItems = 0;
  private steadyBytes = 0;

  constructor(
    readonly limits: Limits<T>,
    readonly guard: WriteGuard,
    readonly writers: WaitingWriters<PreparedWrite<T>>,
    private readonly ledger: Ledger,
    private readonly lanes: LaneSet<T>,
  ) {
    const { groups, heap, capacity, turn, disk, spill } = limits;
    this.all = [groups, heap, capacity, spill, turn, disk].filter((limit) => limit !== undefined);
    this.asked = spill
      ? [groups, disk, spill, turn].filter((limit) => limit !== undefined)
      : this.all;
  }

  get isFull(): boolean {
    return this.asked.some((limit) => limit.isReached);
  }

  /** Whether a new write fits. */
  takes(write: Need): boolean {
    return this.refusing([write]) === undefined;
  }

  /** Whether a write fits whose turn has come. */
  takesInTurn(write: Need): boolean {
    return this.refusing([write], this.limits.turn) === undefined;
  }

  assertTakes(writes: readonly Need[]): void {
    const limit = this.refusing(writes);
    if (limit !== undefined) throw limit.fullError(writes);
  }

  /** Whether a limit refuses it that no drop would ease. */
  isShutFor(write: Need): boolean {
    return this.asked.some((limit) => !limit.isEasedByDrops && limit.refuses([write]));
  }

  /** After a write that was stored while `isUncontested`: skips `update` if it would do nothing. */
  noteWrite({ bytes }: Need): void {
    const { ledger } = this;
    const isSteady = ledger.held <= this.steadyItems && ledger.bytes < this.steadyBytes;
    const { disk, spill } = this.limits;
    if (!isSteady || bytes < 0 || disk?.takePressure() || spill?.isDue) this.update();
  }

  /** The one place that acts on a change of the room: writers, then pressure, then the fast paths. */
  update(): void {
    const { all, writers, guard } = this;
    this.isUncontested = false;
    if (guard.isPreparing || writers.isAdmitting) return;
    for (const limit of all) limit.update?.();
    const { heap, capacity } = this.limits;
    if (heap?.isReached) capacity.makeRoom(() => (heap.update(), heap.isReached));
    writers.admit();
    // Again, for what those have written.
    this.limits.spill?.update();
    let isPressed = false;
    for (const limit of all) if (limit.takePressure?.()) isPressed = true;
    if (isPressed) this.lanes.request('capacity');
    this.isUncontested = writers.total + this.ledger.parked === 0;
    this.steadyItems = Infinity;
    for (const limit of all) this.steadyItems = Math.min(this.steadyItems, limit.steadyBelow);
    this.steadyBytes = this.limits.capacity.steadyBytesBelow;
    const heapLookAt = this.limits.heap?.steadyBelow ?? Infinity;
    guard.allow(this.steadyItems, this.steadyBytes, heapLookAt, writers);
  }

  close(): void {
    for (const limit of this.all) limit.close?.();
  }

  private refusing(needs: readonly Need[], skipped?: Limit): Limit | undefined {
    for (const limit of this.asked) if (limit !== skipped && limit.refuses(needs)) return limit;
    return undefined;
  }
}

/** How far each fast path may go before a write has to be prepared and admitted again. */
class FastLimits {
  /** A bare item is added while fewer than this are held. */
  addBelow = 0;
  /** An item with a size is added while fewer items than this are held, and fewer bytes. */
  measureBelow = 0;
  bytesBelow = 0;
  /** Under `dropOldest`, an item takes the oldest's place while fewer than this were written. */
  replaceBelow = 0;
  /** Whether a waiting entry can be changed in place. */
  mayChange = false;
  /** Whether no earlier writer waits that an awaited write might pass. */
  mayAwait = false;
}

const NONE = new FastLimits();

/** Says whether the buffer takes a write now, and whether that write may take a fast path. */
export class WriteGuard {
  private readonly limits = new FastLimits();
  /** The limits in force: none while a write is prepared, or once the buffer is closed. */
  private fast = this.limits;
  isPreparing = false;
  /** Set while no write is taken. */
  private refusal: (() => Error) | undefined = undefined;

  constructor(
    private readonly settings: Settings,
    private readonly ledger: Ledger,
    private readonly writeEvent: { readonly isHeard: boolean },
  ) {}

  /** Opens the fast paths that the options allow, while less than this is held. */
  allow(items: number, bytes: number, heapLookAt: number, writers: Line): void {
    const { settings, ledger, limits } = this;
    // A Map's write must also stay behind a writer of its key that waits for its group alone.
    const waiting = settings.type === 'map' ? writers.total : writers.size;
    const isOpen = !settings.looksAtEachWrite && waiting === 0;
    // An entry that was measured before the bytes options were turned off has a size to give up.
    const isBare = isOpen && !settings.measuresBytes && ledger.bytes === 0;
    limits.addBelow = isBare ? items : 0;
    limits.mayChange = isBare && settings.idleMs === Infinity;
    limits.mayAwait = writers.total === 0;
    limits.measureBelow = isOpen && settings.measuresBytes && !settings.hasGroups ? items : 0;
    limits.bytesBelow = bytes;
    const isAtCapacity = writers.total + ledger.parked === 0 && ledger.held === settings.capacity;
    const replaces =
      isBare && isAtCapacity && settings.overflow === 'dropOldest' && !settings.hasGroups;
    // What is held stays the same, so the heap's next look is counted in writes.
    limits.replaceBelow = replaces ? ledger.written + heapLookAt - ledger.held : 0;
  }

  // These are methods because V8 inlines a getter of their size last, if at all.

  mayAddFast(): boolean {
    return this.ledger.held < this.fast.addBelow && !this.writeEvent.isHeard;
  }

  mayAwaitFast(): boolean {
    return this.fast.mayAwait && this.mayAddFast();
  }

  mayMeasureFast(): boolean {
    return this.ledger.held < this.fast.measureBelow && !this.writeEvent.isHeard;
  }

  mayAddBytesFast(bytes: number): boolean {
    return this.ledger.bytes + bytes < this.fast.bytesBelow;
  }

  mayReplaceFast(): boolean {
    return this.ledger.written < this.fast.replaceBelow && !this.writeEvent.isHeard;
  }

  mayChangeFast(): boolean {
    return this.fast.mayChange && !this.writeEvent.isHeard;
  }

  get isClosed(): boolean {
    return this.refusal !== undefined;
  }

  close(refusal: () => Error): void {
    this.refusal = refusal;
    this.fast = NONE;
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
    this.setPreparing(true);
    try {
      return work();
    } finally {
      this.setPreparing(false);
    }
  }

  assertNotPreparing(): void {
    if (!this.isPreparing) return;
    const detail = 'a key, size or merge function must not change the buffer that calls it';
    throw new BufferInputError('BUFFER_UNSUPPORTED', this.settings.name, detail);
  }

  setPreparing(isPreparing: boolean): void {
    this.isPreparing = isPreparing;
    this.fast = isPreparing || this.isClosed ? NONE : this.limits;
  }
}

export interface WaitingWriter<W> {
  /** Equal for writes to one key of a Map or Counter. */
  readonly identity?: { readonly id: unknown };
  readonly group?: Group;
  /** Whether it is its group that has no room, which is no reason for other groups to wait. */
  readonly isHeldByGroup?: () => boolean;
  readonly patience: Patience;
  /** What stores the write, or undefined if it does not fit yet. A throw refuses it. */
  readonly tryFit: (makeRoom?: (write: W) => W | undefined) => (() => void) | undefined;
  readonly reject: (error: unknown) => void;
}

/** Awaitable writes that wait for room, first come first served. */
export class WaitingWriters<W = never> {
  isAdmitting = false;
  /** Every writer, with its place in a line and the function that ends its timeout. */
  private readonly all = new Map<
    WaitingWriter<W>,
    { link: Link<WaitingWriter<W>>; endWatch(): void }
  >();
  /** Those that wait for the buffer's room. */
  private readonly line = new LinkedList<WaitingWriter<W>>();
  /** Those that stand aside until their own group has room. Neither map keeps an empty value. */
  private readonly byGroup = new Map<Group | undefined, LinkedList<WaitingWriter<W>>>();
  private readonly byKey = new Map<unknown, Set<WaitingWriter<W>>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: { readonly maxWaiters: number },
    private readonly ledger: Ledger,
    /** A writer has joined or given up. */
    private readonly onChange?: () => void,
  ) {}

  /** How many wait for the buffer's room. */
  get size(): number {
    return this.line.size;
  }

  get total(): number {
    return this.all.size;
  }

  hasKey(identity: WaitingWriter<W>['identity']): boolean {
    return identity !== undefined && this.byKey.has(identity.id);
  }

  /** Whether an earlier write to this key or group waits. */
  hasAlike(identity: WaitingWriter<W>['identity'], route: Route): boolean {
    return this.total > 0 && (this.hasKey(identity) || this.byGroup.has(groupOf(route)));
  }

  assertHasPlace(): void {
    if (this.total < this.settings.maxWaiters) return;
    const detail = `it has no room, and ${plural(this.total, 'write')} in line for it (maxWaiters)`;
    throw new BufferFullError(this.runtime.name, 'maxWaiters', detail);
  }

  join(writer: WaitingWriter<W>): void {
    const giveUp = (error: Error): void => {
      this.refuse(writer, error);
      this.onChange?.();
    };
    const { identity, patience } = writer;
    const link = new Link(writer);
    this.all.set(writer, { link, endWatch: watchPatience(this.runtime, 'room', patience, giveUp) });
    this.line.append(link);
    if (identity)
      this.byKey.set(identity.id, (this.byKey.get(identity.id) ?? new Set()).add(writer));
    this.onChange?.();
  }

  /** Stores writes from the front for as long as they fit. */
  admit(): void {
    if (this.total === 0) return;
    this.exclusively(() => {
      this.admitLine();
      for (const writers of [...this.byGroup.values()]) this.admitAside(writers);
    });
  }

  /** Stores one key's writes out of turn, so that a later write to it does not overtake them. */
  admitKey(id: unknown, makeRoom: (write: W) => W | undefined): void {
    this.exclusively(() => {
      for (const writer of this.byKey.get(id) ?? []) if (!this.tryStore(writer, makeRoom)) return;
    });
  }

  refuseAll(error: () => Error): void {
    for (const writer of this.all.keys()) this.refuse(writer, error());
  }

  private admitLine(): void {
    for (let link = this.line.first; link !== undefined; link = this.line.first) {
      const { group, isHeldByGroup } = link.value;
      if (!this.byGroup.has(group) && isHeldByGroup?.()) this.byGroup.set(group, new LinkedList());
      const aside = this.byGroup.get(group);
      if (aside !== undefined) aside.append(link);
      else if (!this.tryStore(link.value)) return;
    }
  }

  /** Once their group has room, they wait for the buffer's like any other. */
  private admitAside(aside: LinkedList<WaitingWriter<W>>): void {
    for (let link = aside.first; link !== undefined; link = aside.first) {
      if (link.value.isHeldByGroup?.()) return;
      if (this.line.size > 0 || !this.tryStore(link.value)) break;
    }
    if (aside.first === undefined) return;
    const { group } = aside.first.value;
    // Later writes of the group may stand in the line, and have to stay behind these.
    const later = this.line.links().filter(({ value }) => value.group === group);
    for (const link of [...aside.links(), ...later]) this.line.append(link);
    this.byGroup.delete(group);
  }

  /** Returns false if the writer has to go on waiting. */
  private tryStore(writer: WaitingWriter<W>, makeRoom?: (write: W) => W | undefined): boolean {
    let store: (() => void) | undefined;
    try {
      // Writes that share a signal hear of it one by one, and each that leaves moves the line.
      throwIfAborted(this.runtime.name, 'room', writer.patience.signal);
      store = writer.tryFit(makeRoom);
    } catch (error) {
      this.refuse(writer, error);
      return true;
    }
    if (store !== undefined && this.leave(writer)) store();
    return store !== undefined;
  }

  private exclusively(admit: () => void): void {
    if (this.isAdmitting) return;
    this.isAdmitting = true;
    admit();
    this.isAdmitting = false;
  }

  private refuse(writer: WaitingWriter<W>, error: unknown): void {
    if (!this.leave(writer)) return;
    this.ledger.rejected++;
    writer.reject(error);
  }

  private leave(writer: WaitingWriter<W>): boolean {
    const { group, identity } = writer;
    const place = this.all.get(writer);
    if (place === undefined) return false;
    place.endWatch();
    place.link.list?.remove(place.link);
    if (this.byGroup.get(group)?.size === 0) this.byGroup.delete(group);
    const alike = identity && this.byKey.get(identity.id);
    if (alike?.delete(writer) && alike.size === 0) this.byKey.delete(identity!.id);
    return this.all.delete(writer);
  }
}
