import type { Timer } from '../../flow/clock/clock.js';
import { DebounceController } from '../../flow/index.js';
import type { PartitionStats } from '../model/buffer-stats.js';
import type { Trigger } from '../model/batch-context.js';
import type { Engine } from '../engine/engine.js';
import { backgroundClock } from '../runtime/detached.js';
import type { Store } from './store.js';

// Stands in for Infinity, which would make the hot comparison one of floats.
const NEVER = 2 ** 30 - 1;

/**
 * Decides when one partition's waiting items are due. Its timers exist only while items wait
 * that are not due, and never keep the process alive: the exit watch delivers in their place.
 */
export class Triggers<T> {
  due: Trigger | undefined = undefined;

  /** When the first item came, while any waits. */
  private since: number | undefined = undefined;
  private isCounting = false;
  private size = Infinity;
  private intervalMs = Infinity;
  private timer: Timer | undefined = undefined;
  private idle: DebounceController | undefined = undefined;
  private idleMs = Infinity;

  constructor(
    private readonly engine: Engine<T>,
    private store: Store<T>,
    private readonly onDue: () => void,
  ) {
    this.draw();
  }

  noteWrite(): void {
    if (this.since === undefined) this.store.since = this.since = this.engine.runtime.clock.now();
    this.check();
    if (this.isCounting) this.idle?.schedule();
  }

  fire(trigger: Trigger): void {
    if (this.due !== undefined) return;
    this.due = trigger;
    this.store.noteAt = NEVER;
    this.stopCounting();
    this.onDue();
  }

  /** The store was taken or emptied, and this one takes its place. */
  reset(store: Store<T>): void {
    this.stopCounting();
    this.due = this.since = undefined;
    this.store = store;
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
    const bytes = this.engine.settings.flushBytes;
    return { triggers: { size, bytes, idleMs, intervalMs }, nextRunInMs: untilRun };
  }

  private check(): void {
    if (this.due !== undefined) return;
    const { store } = this;
    const { flushBytes } = this.engine.settings;
    const { urgency } = this.engine.partitions;
    if (store.size >= this.size) return this.fire('size');
    if (store.bytes >= flushBytes) return this.fire('bytes');
    if (urgency !== undefined) return this.fire(urgency);

    const watchesEachWrite = flushBytes < Infinity || this.idle !== undefined;
    store.noteAt = watchesEachWrite ? 1 : Math.min(this.size, NEVER);
    if (this.isCounting) return;
    this.isCounting = true;
    this.engine.partitions.countUndue(1);
    this.startInterval();
  }

  private startInterval(): void {
    this.timer?.cancel();
    this.timer = undefined;
    if (this.intervalMs === Infinity) return;
    this.timer = this.engine.runtime.clock.setTimer(
      () => this.fire('interval'),
      this.remainingMs(),
    );
    this.timer.unref();
  }

  private remainingMs(): number {
    return Math.max(0, this.intervalMs - (this.engine.runtime.clock.now() - this.since!));
  }

  private stopCounting(): void {
    if (!this.isCounting) return;
    this.isCounting = false;
    this.timer?.cancel();
    this.timer = undefined;
    this.idle?.cancel();
    this.engine.partitions.countUndue(-1);
  }

  private draw(): void {
    const { settings, runtime } = this.engine;
    const upTo = (n: number): number =>
      n > 0 ? Math.min(n, Math.floor(runtime.random() * (n + 1))) : 0;
    this.size = settings.flushSize + upTo(settings.jitterSize);
    this.intervalMs = settings.intervalMs + upTo(settings.jitterMs);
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
