import { required } from '../../flow/options/check-options.js';
import { Engine } from '../engine/engine.js';
import { statsOf } from '../engine/stats.js';
import { label } from '../model/errors/errors.js';
import type { BufferEventName, BufferListener } from '../model/buffer-events.js';
import type { LiveOptions } from '../options/buffer-options.js';
import {
  type FlushOptions,
  readFlushOptions,
  readStopOptions,
  type StopOptions,
} from '../options/call-options.js';
import type { GivenOptions } from '../options/settings.js';
import type { DeadLetter } from '../model/dead-letter.js';
import { asyncDispose } from '../runtime/async-dispose.js';
import { throwIfAborted } from '../runtime/patience.js';
import { ownerOf } from '../runtime/runtime.js';
import type { Contents } from '../lanes/contents.js';
import { HOSTED, registerControl } from '../engine/buffer-control.js';
import type { BufferStats, FlushResult, StopResult } from '../model/buffer-stats.js';

/** What Queue, Map and Counter have in common. `T` is what a batch holds. */
export abstract class BatchBuffer<T> {
  readonly name: string;
  abstract readonly type: 'queue' | 'map' | 'counter';
  /** @internal */
  protected readonly engine: Engine<T>;

  /** @internal */
  protected constructor(
    options: GivenOptions,
    contentsOf: (engine: Engine<T>) => Contents<T>,
    host: unknown,
  ) {
    const needsProcessor = options.transport?.role !== 'producer';
    if (needsProcessor && host !== HOSTED)
      required(ownerOf(options), 'processor', options.processor);
    const engine = new Engine(options, contentsOf);
    const { lifecycle, partitions, handlers } = engine;
    this.engine = engine;
    this.name = engine.name;
    registerControl<T>(this, {
      start: (overrides) => {
        if (needsProcessor && !handlers.hasProcessor) {
          required(label(engine.name), 'processor', overrides.processor);
        }
        lifecycle.start(overrides);
      },
      runNow: (trigger) => partitions.request(trigger),
      hurry: (timeoutMs) => lifecycle.hurry(timeoutMs),
      intercept: (interceptor) => handlers.intercept(interceptor),
    });
    lifecycle.open();
    if (host !== HOSTED) lifecycle.start({});
  }

  /** Resolves when the journal and the transport are open; rejects if they cannot be. */
  ready(): Promise<void> {
    return this.engine.lifecycle.ready;
  }

  /** How many items wait. Those that a run has taken do not count. */
  size(): number {
    return this.engine.ledger.size;
  }

  stats(): BufferStats {
    return statsOf(this.engine);
  }

  /** A copy of what waits, partition by partition. */
  dump(): T[] {
    return this.engine.stock.dump();
  }

  /** Removes what waits, and returns it. */
  clear(): T[] {
    const { intake, stock } = this.engine;
    intake.assertNotDrafting();
    const items = stock.clear();
    intake.review();
    return items;
  }

  /** The partition that a partition key is routed to. */
  partitionOf(key: unknown): number {
    return this.engine.router.partitionOf(key);
  }

  /** Listens to an event, until the returned function is called. */
  on<E extends BufferEventName>(event: E, listener: BufferListener<E>): () => void {
    return this.engine.runtime.events.on(event, listener);
  }

  /** Changes options while the buffer runs. Omitted ones stay; an invalid update changes nothing. */
  updateOptions(options: LiveOptions): void {
    const { engine } = this;
    engine.intake.assertNotDrafting();
    engine.settings = engine.settings.update(options);
    for (const partition of engine.partitions.all) partition.retune();
    engine.intake.review();
  }

  /** Delivers now, and resolves when every item written before the call has an outcome. */
  async flush(options?: FlushOptions): Promise<FlushResult> {
    const { name, partitions, lifecycle, flushes } = this.engine;
    const { partition, ...patience } = readFlushOptions(name, partitions.all.length, options);
    throwIfAborted(name, 'flush', patience.signal);
    lifecycle.assertReleased('flush()');
    const chosen = partition === undefined ? partitions.all : [partitions.all[partition]!];
    return flushes.begin(chosen, patience);
  }

  /** Refuses new writes, delivers what is held until the deadline, and reports what is left. */
  async stop(options?: StopOptions): Promise<StopResult<T>> {
    const { name, settings, lifecycle, intake } = this.engine;
    intake.assertNotDrafting();
    return lifecycle.stop(readStopOptions(name, options) ?? settings.timeoutMs);
  }

  /** The parked dead letters, oldest first. */
  async deadLetters(): Promise<DeadLetter<T>[]> {
    const { lifecycle, deadLetters, transport } = this.engine;
    if (lifecycle.state === 'starting') await lifecycle.ready;
    const remote = lifecycle.state === 'stopped' ? undefined : await transport?.deadLetters();
    return [...deadLetters.list(), ...((remote ?? []) as DeadLetter<T>[])];
  }

  /** Writes the parked letters again, behind what waits. Resolves with how many it wrote. */
  async redrive(): Promise<number> {
    const { lifecycle, deadLetters, transport, journal } = this.engine;
    if (journal !== undefined) await lifecycle.whenReplayed('redrive()');
    lifecycle.assertOpen();
    return deadLetters.redrive() + ((await transport?.redrive()) ?? 0);
  }

  /** Discards the parked letters. Resolves with how many there were. */
  async clearDeadLetters(): Promise<number> {
    const { lifecycle, deadLetters, transport, journal, intake } = this.engine;
    intake.assertNotDrafting();
    if (journal === undefined && transport === undefined) return deadLetters.clear();
    await lifecycle.ready;
    lifecycle.assertOpen();
    const cleared = deadLetters.clear();
    await journal?.sync();
    return cleared + ((await transport?.clearDeadLetters()) ?? 0);
  }

  /** Stops the buffer, for `await using`. */
  async [asyncDispose](): Promise<void> {
    await this.stop();
  }
}
