import type { Timer } from '../../flow/clock/clock.js';
import { DebounceController } from '../../flow/index.js';
import type { Tuner } from '../deliver/tuner.js';
import type { Trigger } from '../model/batch-context.js';
import type { PartitionStats } from '../model/buffer-stats.js';
import type { Ledger } from '../model/ledger.js';
import { isRecord } from '../model/record.js';
import type { Settings } from '../options/settings.js';
import { backgroundClock } from '../runtime/detached.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Load, Pressure } from './pressure.js';
import type { Store } from './store.js';

// Stands in for Infinity, which would make the hot comparison one of floats.
const NEVER = 2 ** 30 - 1;

type Watched = Pick<Store<unknown>, 'size' | 'bytes' | 'since' | 'notifyAtSize' | 'notifyAtBytes'>;

/** What triggers need of the set of lanes. */
export interface TriggerOwner {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly ledger: Ledger;
  readonly pressure: Pressure;
  readonly tuner: Tuner | undefined;
  /** How many lanes there are now. */
  readonly size: number;
  /** The lanes in which items wait that are not due. */
  readonly notDue: Set<Triggers>;
}

/**
 * Decides when one lane's waiting items are due. Its timers exist only while items wait
 * that are not due, and never keep the process alive: the exit guard delivers in their place.
 */
export class Triggers {
  due: Trigger | undefined = undefined;
  /** Whether the run that is due may leave a batch that is not full. */
  mayLeaveRest = false;
  /** Made at the first write under `flushOn.fullBatches`. */
  fullBatches: FullBatches | undefined = undefined;

  private store!: Watched;
  /** When the first item came, while any waits. */
  private since: number | undefined = undefined;
  private isCounting = false;
  /** How many items make it due. */
  size = Infinity;
  private intervalMs = Infinity;
  private timer: Timer | undefined = undefined;
  private idle: DebounceController | undefined = undefined;
  private idleMs = Infinity;

  private readonly runtime = this.owner.runtime;
  private readonly settings = this.owner.settings;

  constructor(
    private readonly owner: TriggerOwner,
    private readonly lane: { readonly inFlight: Load; wake(): void },
  ) {}

  /** `since` is for items that have waited in an earlier store. */
  noteWrite(since?: number): void {
    if (this.since === undefined) {
      this.store.since = this.since = since ?? this.runtime.clock.now();
      this.owner.ledger.noteFirstItem();
    }
    this.check();
    if (this.isCounting) this.idle?.schedule();
    if (this.settings.fullBatches) this.timeWrite(since);
  }

  fire(trigger: Trigger): void {
    const isByAmount = trigger === 'size' || trigger === 'bytes';
    this.mayLeaveRest = isByAmount && (this.due === undefined || this.mayLeaveRest);
    if (this.due !== undefined) return;
    this.due = trigger;
    this.store.notifyAtSize = NEVER;
    this.store.notifyAtBytes = Infinity;
    this.stopCounting();
    this.lane.wake();
  }

  /** Begins anew, with an empty store. */
  watch(store: Watched): void {
    this.stopCounting();
    this.due = this.since = undefined;
    this.store = store;
    this.fullBatches?.reset();
    this.draw();
  }

  /** The options have changed. The interval still counts from the first item. */
  retune(): void {
    const { idle } = this;
    this.draw();
    if (!this.isCounting) return;
    if (this.idle !== idle) this.idle?.schedule();
    this.startInterval();
    this.check();
  }

  stats(): Pick<PartitionStats, 'triggers' | 'nextRunInMs'> {
    const { size, intervalMs, idleMs } = this;
    const untilRun = this.due === undefined ? (this.timer ? this.remainingMs() : null) : 0;
    const bytes = this.settings.flushBytes;
    return { triggers: { size, bytes, idleMs, intervalMs }, nextRunInMs: untilRun };
  }

  /** What says when a Queue's batch leaves under `auto`. */
  private get pacer(): Tuner | undefined {
    return this.settings.isPaced && this.settings.type === 'queue' ? this.owner.tuner : undefined;
  }

  private check(): void {
    if (this.due !== undefined) return;
    const { store } = this;
    const { flushBytes, laneIsPressedAt } = this.settings;
    const { pressure } = this.owner;
    if (store.size >= this.size) return this.fire('size');
    if (store.bytes >= flushBytes) return this.fire('bytes');
    if (this.runtime.drain.hasBegun) return this.fire('stop');
    if (store.size >= laneIsPressedAt) return this.fire('capacity');
    const isPressed = pressure.isHigh || pressure.isAcute;
    if (isPressed && pressure.presses(store, this.lane.inFlight, this.owner.size))
      return this.fire('capacity');

    const watchesEachWrite = isPressed || this.idle !== undefined;
    store.notifyAtBytes = flushBytes;
    store.notifyAtSize = watchesEachWrite ? 1 : Math.min(this.size, laneIsPressedAt, NEVER);
    if (this.isCounting) return;
    if (this.pacer !== undefined) this.intervalMs = this.pacer.takeDelayMs();
    if (this.pacer !== undefined && this.intervalMs === 0) return this.fire('interval');
    this.isCounting = true;
    this.owner.notDue.add(this);
    this.startInterval();
  }

  private timeWrite(at = this.runtime.clock.now()): void {
    const { store } = this;
    const fullBatches = (this.fullBatches ??= new FullBatches(this.settings));
    fullBatches.noteWrite(store.size, at);
    const limit = this.due === undefined ? store.notifyAtSize : NEVER;
    store.notifyAtSize = Math.min(limit, fullBatches.nextSizeToTime(store.size));
  }

  private startInterval(): void {
    this.timer?.cancel();
    this.timer = undefined;
    if (this.intervalMs === Infinity) return;
    this.timer = this.runtime.clock.setTimer(() => this.fire('interval'), this.remainingMs());
    this.timer.unref();
  }

  private remainingMs(): number {
    return Math.max(0, this.intervalMs - (this.runtime.clock.now() - this.since!));
  }

  private stopCounting(): void {
    if (!this.isCounting) return;
    this.isCounting = false;
    this.timer?.cancel();
    this.timer = undefined;
    this.idle?.cancel();
    this.owner.notDue.delete(this);
  }

  private draw(): void {
    const { settings, runtime } = this;
    const upTo = (n: number): number =>
      n > 0 ? Math.min(n, Math.floor(runtime.random() * (n + 1))) : 0;
    const pacedSize = settings.isPaced ? (this.pacer?.fullSize ?? settings.batchSize) : Infinity;
    this.size = Math.min(pacedSize, settings.flushSize + upTo(settings.jitterSize));
    this.intervalMs = (this.pacer?.gapMs ?? settings.intervalMs) + upTo(settings.jitterMs);
    if (this.idleMs === settings.idleMs) return;
    this.idleMs = settings.idleMs;
    this.idle?.cancel();
    this.idle =
      this.idleMs === Infinity
        ? undefined
        : new DebounceController({
            function: () => this.fire('idle'),
            delayMs: this.idleMs,
            clock: backgroundClock(runtime.clock),
          });
  }
}

type Limits = Pick<Settings, 'batchSize' | 'batchBytes' | 'flushSize' | 'flushBytes'>;

/** `flushOn.fullBatches` for one lane: which items a run leaves behind, and when they came. */
class FullBatches {
  /** When the store had each of some sizes. */
  private times: { readonly size: number; readonly at: number }[] = [];
  private lastSize = 0;

  constructor(private readonly limits: Limits) {}

  /** The size at which a write begins another batch, and so has to be timed. */
  nextSizeToTime(size: number): number {
    const { batchSize, batchBytes } = this.limits;
    return batchBytes < Infinity ? 1 : Math.ceil(size / batchSize) * batchSize + 1;
  }

  noteWrite(size: number, at: number): void {
    // A write to a key that waits adds no item, and must not make the last one look younger.
    if (size === this.lastSize) return;
    this.lastSize = size;
    const last = this.times.at(-1);
    if (last === undefined || at >= last.at + 1) this.times.push({ size, at });
  }

  reset(): void {
    this.times = [];
    this.lastSize = 0;
  }

  /** How many items at the store's end make no full batch, and a time not after the first of them. */
  rest<T>(store: Store<T>): { size: number; since: number } {
    const { batchSize, batchBytes, flushSize, flushBytes } = this.limits;
    let size = store.size % batchSize;
    let bytes = 0;
    if (store.bytes > 0) {
      size = 0;
      for (const member of store.peek().members) {
        const more = isRecord(member) ? member.bytes : 0;
        if (size === batchSize || bytes + more > batchBytes) size = bytes = 0;
        size++;
        bytes += more;
      }
    }
    const isFull =
      size >= Math.min(batchSize, flushSize) || bytes >= Math.min(batchBytes, flushBytes);
    if (isFull || size === store.size) size = 0;
    const first = store.size - size + 1;
    return { size, since: this.times.findLast((time) => time.size <= first)?.at ?? store.since };
  }
}
