import { required } from '../../flow/options/check-options.js';
import { HOSTED, registerControl } from '../engine/buffer-control.js';
import { buildEngine, type Engine, type Kind } from '../engine/engine.js';
import type { BufferEventName, BufferListener } from '../model/buffer-events.js';
import type { BufferStats, FlushResult, StopResult } from '../model/buffer-stats.js';
import type { DeadLetter } from '../model/dead-letter.js';
import { label } from '../model/errors/errors.js';
import type { LetterIds } from '../model/letter-id.js';
import type { ItemRecord } from '../model/record.js';
import { GroupRoute } from '../model/route.js';
import type { LiveOptions } from '../options/buffer-options.js';
import {
  type ClearOptions,
  type FlushOptions,
  type LetterPageOptions,
  type LetterSelection,
  readClearOptions,
  readFlushOptions,
  readGiveUpOptions,
  type GiveUpOptions,
  readIdsToClear,
  readIdsToRedrive,
  readLetterPage,
  readStopOptions,
  type StopOptions,
} from '../options/call-options.js';
import type { GivenOptions, StandIn } from '../options/settings.js';
import { nameError } from '../runtime/describe-error.js';
import { throwIfAborted } from '../runtime/patience.js';
import { asyncDispose, ownerOf } from '../runtime/runtime.js';
import type { PreparedWrite } from '../write/prepare.js';

/** What Queue, Map and Counter have in common. `T` is what a batch holds. */
export abstract class BatchBuffer<T> {
  readonly name: string;
  abstract readonly type: 'queue' | 'map' | 'counter';
  /** @internal */
  protected readonly engine: Engine<T>;

  /** @internal */
  protected constructor(options: GivenOptions, kind: Kind<T>, host: symbol | StandIn | undefined) {
    const needsProcessor = options.transport?.role !== 'producer';
    if (needsProcessor && host !== HOSTED)
      required(ownerOf(options), 'processor', options.processor);
    this.engine = buildEngine(
      typeof host === 'object' ? { ...options, standIn: host } : options,
      kind,
    );
    const { runtime, lifecycle, lanes, delivery, parked } = this.engine;
    const { handlers } = delivery;
    this.name = runtime.name;
    registerControl<T>(this, {
      start: (overrides) => {
        if (needsProcessor && !handlers.hasProcessor) {
          required(label(this.name), 'processor', overrides.processor);
        }
        lifecycle.start(() => handlers.override(overrides));
      },
      runNow: (trigger) => lanes.request(trigger),
      hurry: async (timeoutMs) => {
        const consumerStopped = lifecycle.hurry(timeoutMs);
        const sourcesEnded = runtime.drain.awaitSources(timeoutMs / 2);
        if (lanes.isOpen)
          await Promise.race([lanes.turns.whenTried(), runtime.drain.deadline.passed]);
        await consumerStopped;
        await sourcesEnded;
      },
      intercept: (interceptor) => handlers.intercept(interceptor),
      retryErrors: () => this.engine.ledger.retrying.values(),
      clearLettersInTurns: () =>
        this.clearStored(undefined, () => parked.clearInTurns(() => lifecycle.assertOpen())),
      viewLetters: () => parked.views(),
      sampleTransportLetters: () => this.engine.transport?.sampleLetters(),
    });
    if (host !== HOSTED) lifecycle.start();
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
    const { ledger, lanes, journal, replay, transport, parked, delivery } = this.engine;
    // Read first: a breaker may change state as it is asked, and its listeners may write.
    const { breaker: shared } = delivery.sinks.shared;
    const breaker = shared && { breaker: shared.state };
    const failure = journal?.failure && { error: nameError(journal.failure) };
    const { groups, tuner } = lanes;
    const waiting = delivery.waitStats();
    const unread = this.engine.settings.spills
      ? { spilled: ledger.spilled }
      : ledger.unread.records > 0 && { unread: ledger.unread.records };
    const now = this.engine.runtime.clock.now();
    return {
      name: this.name,
      type: this.type,
      state: this.engine.lifecycle.state,
      ...ledger.figures(),
      merged: ledger.merged,
      removed: ledger.removed,
      capacity: this.engine.settings.capacity,
      bytes: ledger.bytes,
      full: this.engine.room.isFull,
      waiters: this.engine.writers.total,
      batches: ledger.batches,
      retries: ledger.retries,
      retrying: ledger.retrying.size,
      ...(waiting.length > 0 && { waiting }),
      ...(tuner && {
        tuning: delivery.tuning(tuner),
        letters: transport?.letterStats?.() ?? parked.stats(),
      }),
      oldestAgeMs: now - lanes.all.reduce((at, lane) => Math.min(at, lane.oldestSince ?? at), now),
      partitions: lanes.partitionStats(),
      ...(groups && {
        groups: { count: groups.size, top: groups.stats(now, (group) => parked.ofGroup(group)) },
      }),
      ...(delivery.pause.isOn && { paused: true }),
      ...breaker,
      ...(replay && { journal: { replaying: replay.isRunning, ...unread, ...failure } }),
      ...(transport && { transport: transport.stats() }),
    };
  }

  /** A copy of what waits, partition by partition. */
  dump(): T[] {
    return this.engine.items.dump();
  }

  /** Removes what waits, or what waits in one group, and returns it. */
  clear(options?: ClearOptions): T[] {
    const { guard, settings, lanes, items } = this.engine;
    guard.assertNotPreparing();
    const { group } = readClearOptions(settings, options);
    return items.clear(group === undefined ? lanes.all : [lanes.groups?.find(group) ?? []].flat());
  }

  /** Starts no further call of the processor until `resume()`, a stop or a shutdown. */
  pause(): void {
    this.engine.delivery.pause.begin();
  }

  resume(): void {
    this.engine.delivery.pause.end();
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
    const { guard, settings, lanes, room, delivery } = this.engine;
    guard.assertNotPreparing();
    settings.update(options);
    this.engine.runtime.log.logsMessages = settings.logsMessages;
    delivery.chain.retune();
    for (const lane of lanes.all) {
      lane.triggers.retune();
      // A write that lingers must not be left with no timer.
      if (!settings.hasTimer && lane.marks.awaitedWrites > 0) lane.request('awaited');
    }
    room.update();
  }

  /** Delivers now, and resolves when every item written before the call has an outcome. */
  async flush(options?: FlushOptions): Promise<FlushResult> {
    const { settings, lanes } = this.engine;
    const { partition, group, until, ...patience } = readFlushOptions(settings, options);
    throwIfAborted(this.name, 'flush', patience.signal);
    lanes.assertStarted('flush()');
    // A group that has no lane may still have items in the journal, which a new lane knows.
    const one = group === undefined ? undefined : lanes.at(new GroupRoute(group));
    const choose = (): typeof lanes.all =>
      one ? [one] : lanes.all.filter(({ index }) => index === (partition ?? index));
    const flushed = lanes.flushes.begin(choose, patience, until === 'attempted');
    if (one !== undefined) lanes.noteRest(one);
    return flushed;
  }

  /**
   * Turns what a failing partition or group waits on into dead letters, and resolves with how many.
   * With `auto`, unless the sink is known to be down, that is each item that fails alone, up to the
   * first that lands.
   */
  async giveUp(options?: GiveUpOptions): Promise<number> {
    const { settings, lifecycle, delivery, guard } = this.engine;
    guard.assertNotPreparing();
    const chosen = readGiveUpOptions(settings, options);
    lifecycle.assertOpen();
    return delivery.giveUp(chosen);
  }

  /** Refuses new writes, delivers what is held until the deadline, and reports what is left. */
  async stop(options?: StopOptions): Promise<StopResult<T>> {
    const { settings, lifecycle, guard } = this.engine;
    guard.assertNotPreparing();
    return lifecycle.stop(readStopOptions(this.name, options) ?? settings.timeoutMs);
  }

  /** The parked dead letters, oldest first, or a page of them. */
  async deadLetters(options?: LetterPageOptions): Promise<DeadLetter<T>[]> {
    const { lifecycle, parked, transport } = this.engine;
    const { limit, after } = readLetterPage(this.name, options);
    if (lifecycle.state === 'starting') await lifecycle.ready;
    const own = parked.list({ limit, after });
    if (transport === undefined || lifecycle.state === 'stopped' || own.length === limit)
      return own;
    const remote = await transport.listLetters({ limit: limit - own.length, after });
    return [...own, ...(remote as DeadLetter<T>[])];
  }

  /**
   * Writes the parked letters again, behind what waits, and resolves with how many it wrote. A batch
   * that ran out of attempts keeps its id. A letter that is named by its id is written even if its
   * key has had a later value.
   */
  async redrive(options?: LetterSelection): Promise<number> {
    const ids = readIdsToRedrive(this.name, options);
    const { lifecycle, redrive, transport, journal, lanes } = this.engine;
    if (journal !== undefined) await lifecycle.whenReplayed('redrive()');
    lifecycle.assertOpen();
    const written = await redrive.run((letter, isNamed) => this.rewrite(letter, isNamed), ids);
    lanes.turns.prune();
    return written + ((await transport?.redriveLetters(ids)) ?? 0);
  }

  /** Discards the parked letters, or those that are named. Resolves with how many there were. */
  async clearDeadLetters(options?: LetterSelection): Promise<number> {
    const ids = readIdsToClear(this.name, options);
    const { transport, journal, guard, parked, lanes } = this.engine;
    guard.assertNotPreparing();
    if (journal !== undefined || transport !== undefined)
      return this.clearStored(ids, () => parked.clear(ids));
    const cleared = parked.clear(ids);
    lanes.turns.prune();
    return cleared;
  }

  /** Stops the buffer, for `await using`. */
  async [asyncDispose](): Promise<void> {
    await this.stop();
  }

  /** @internal The write that puts a letter back, or undefined if it has to stay parked. */
  protected abstract rewrite(letter: ItemRecord<T>, isNamed: boolean): PreparedWrite<T> | undefined;

  /** Clears the letters in memory, and then those that a journal or a transport has. */
  private async clearStored(
    ids: LetterIds,
    clear: () => number | Promise<number>,
  ): Promise<number> {
    const { lifecycle, transport, journal, lanes } = this.engine;
    await lifecycle.ready;
    lifecycle.assertOpen();
    const clearing = clear();
    const cleared = typeof clearing === 'number' ? clearing : await clearing;
    lanes.turns.prune();
    await journal?.sync();
    return cleared + ((await transport?.clearLetters(ids)) ?? 0);
  }
}
