import { type Batch, derivedId, idOfGroup, warnOfSplit } from '../model/batch.js';
import type { BufferStats, LaneWait } from '../model/buffer-stats.js';
import { BufferAbortedError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import type { Lease } from '../model/ports/lease.js';
import type { TransportLease, TransportSession } from '../model/ports/transport.js';
import { type Group, groupField, groupOf, GroupRoute, type Route } from '../model/route.js';
import type { GiveUpOptions } from '../options/call-options.js';
import type { GivenOptions, Settings } from '../options/settings.js';
import { describeError } from '../runtime/describe-error.js';
import { detached } from '../runtime/detached.js';
import type { Runtime } from '../runtime/runtime.js';
import { AutoRules } from './auto-rules.js';
import { Courier, type Outlet } from './courier.js';
import { Failures, type Wait } from './failures.js';
import { OrderKeys } from './order-keys.js';
import { ListedRules, type Rules } from './policy.js';
import { Handlers, ProcessorCalls } from './processor.js';
import { Call, forwardTo, Pause, SenderChain } from './sender.js';
import { Sink, Sinks } from './sink.js';
import { type Auto, Trust } from './trust.js';
import { Tuner } from './tuner.js';
import { Waits } from './waits.js';

/** How many lanes that wait `stats()` lists. */
const LISTED = 20;

/** What the lanes in memory need of this floor. */
export interface Couriers<T> {
  readonly pause: Pause;
  readonly failures: Failures<T>;
  readonly tuner: Tuner | undefined;
  hire(lease: Lease<T>, route: Route): Courier<T>;
  /** Its lane has gone. */
  dismiss(courier: Courier<T>): void;
}

/** What all of a buffer's couriers share. It makes them, for its lanes and for a transport's leases. */
export class Delivery<T> {
  readonly handlers: Handlers<T>;
  readonly pause: Pause;
  readonly sinks: Sinks;
  readonly chain: SenderChain<T>;
  readonly failures: Failures<T>;
  readonly tuner: Tuner | undefined;
  private readonly auto: Auto<T> | undefined;
  private readonly trusts = new WeakMap<Sink, Trust<T>>();
  private readonly toProcessor: Outlet<T>;
  private readonly rules: ListedRules<T>;

  constructor(
    options: GivenOptions,
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly ledger: Ledger,
  ) {
    const tuner = (this.tuner = settings.isAuto ? new Tuner(runtime, settings) : undefined);
    this.auto = tuner && { runtime, settings, tuner, keys: new OrderKeys(settings, options) };
    this.handlers = new Handlers(options, tuner);
    this.pause = new Pause(runtime.drain);
    this.sinks = new Sinks(runtime, options);
    this.chain = new SenderChain(options, settings, ledger, this.pause);
    this.failures = new Failures(runtime, settings, ledger, this.handlers);
    this.toProcessor = { send: this.chain.send, isTransport: false };
    this.rules = new ListedRules(settings, runtime.drain);
  }

  /** The couriers of the lanes in memory, which go to the transport if there is one. */
  couriersTo(transport: TransportSession | undefined): Couriers<T> {
    const { pause, failures, sinks, tuner } = this;
    const dismiss = ({ call }: Courier<T>): void => sinks.release(call.sink, false);
    if (transport === undefined)
      return { pause, failures, tuner, dismiss, hire: this.courier.bind(this) };
    const outlet = { send: forwardTo(transport, this.ledger, this.auto?.keys), isTransport: true };
    const rules = new ListedRules<T>(this.settings, this.runtime.drain, Infinity);
    // The sink's own state is for the transport's consumers.
    const unused = new Sink(this.runtime.clock, undefined);
    const hire = (lease: Lease<T>): Courier<T> =>
      new Courier(lease, this.callFor(lease, unused), outlet, rules, failures);
    return { pause, failures, tuner, dismiss, hire };
  }

  tuning({ batchSize, gapMs }: Tuner): BufferStats['tuning'] {
    const { isPaced, type, intervalMs } = this.settings;
    const usualMs = isPaced && type === 'queue' ? gapMs : intervalMs;
    return { batchSize, paceMs: Math.max(usualMs, Math.round(this.sinks.shared.spacingMs)) };
  }

  /** The lanes that wait for the sink, the longest first. */
  waitStats(): LaneWait[] {
    const now = this.runtime.clock.now();
    const longest = this.waits().sort(([, a], [, b]) => a.since - b.since);
    return longest.slice(0, LISTED).map(([, { batch, since, isSearching }]) => ({
      partition: batch.partition,
      ...groupField(batch.route),
      error: describeError(batch.error),
      forMs: now - since,
      isSearching,
    }));
  }

  /** Turns what the chosen lanes wait on into letters, and resolves with how many. */
  async giveUp({ partition, group }: GiveUpOptions): Promise<number> {
    const chosen = this.waits().filter(
      ([, { batch }]) =>
        (partition ?? batch.partition) === batch.partition &&
        (group === undefined || group === groupOf(batch.route)),
    );
    const counts = await Promise.all(chosen.map(([courier]) => courier.giveUpWaiting()));
    return counts.reduce((sum, count) => sum + count, 0);
  }

  /**
   * Delivers what a transport's lease holds. Those items are in no store and no ledger here: the
   * instance that wrote them counted them. `groupOfItem` is for a buffer with groups.
   */
  consume(lease: TransportLease, groupOfItem?: (item: T) => Group): Promise<void> {
    return detached(async () => {
      try {
        for (let next = await lease.next(); next !== undefined; next = await lease.next()) {
          const batch = next as Batch<T>;
          const isOld = typeof batch.route === 'number' && batch.refusal !== 'undecodable';
          const parts = isOld && groupOfItem ? this.byGroup(batch, groupOfItem) : [batch];
          if (parts[0] !== batch) lease.divide(batch, parts);
          for (const part of parts) {
            // Parked ones have joined the lines of their groups, where a dead one holds up no other.
            if (part === batch || !part.parked || part.refusal)
              await this.deliverLeased(lease, part);
          }
        }
      } finally {
        this.runtime.log.reportDue();
      }
    });
  }

  private waits(): [Courier<T>, Wait<T>][] {
    const couriers = [...this.ledger.retrying.keys()] as Courier<T>[];
    return couriers.flatMap((courier) => (courier.wait ? [[courier, courier.wait]] : []));
  }

  /** The parts of a batch from before `groupBy` was set: one for each group, and one for the rest. */
  private byGroup(batch: Batch<T>, groupOfItem: (item: T) => Group): Batch<T>[] {
    const groups = new Map<Group | undefined, number[]>();
    const refusals: unknown[] = [];
    batch.list.items().forEach((item, index) => {
      let group: Group | undefined;
      try {
        group = groupOfItem(item);
      } catch (error) {
        refusals.push(error);
      }
      if (!groups.get(group)?.push(index)) groups.set(group, [index]);
    });
    if (groups.size > 1) warnOfSplit(this.runtime.log);
    return Array.from(groups, ([group, indexes]) => {
      const id = group === undefined ? derivedId(batch.id, 'no group') : idOfGroup(batch.id, group);
      // A batch of one group keeps its id. If it is parked, it still has to change its line.
      const part = batch.select(indexes, groups.size > 1 ? id : batch.parked && batch.id);
      if (groups.size === 1) part.partOf = batch.partOf;
      if (group !== undefined) part.route = new GroupRoute(group);
      else Object.assign(part, { refusal: 'nonRetryable', itemErrors: refusals, attempts: 0 });
      return part;
    });
  }

  private async deliverLeased(lease: TransportLease, batch: Batch<T>): Promise<void> {
    const { lost } = lease;
    const aborted = (): Error =>
      new BufferAbortedError(this.runtime.name, 'the batch', lost.reason);
    if (lost.aborted) throw aborted();
    const courier = this.courier(lease as Lease<T>, batch.route);
    const abandon = (): void => void courier.abandon(aborted());
    lost.addEventListener('abort', abandon);
    try {
      if (!(await courier.deliver(batch))) throw aborted();
    } finally {
      lost.removeEventListener('abort', abandon);
      courier.takeAll();
      courier.rest();
      this.sinks.release(courier.call.sink, true);
    }
  }

  private courier(lease: Lease<T>, route: Route): Courier<T> {
    const group = this.settings.hasGroups ? groupOf(route) : undefined;
    const call = this.callFor(lease, this.sinks.take(group));
    return new Courier(lease, call, this.toProcessor, this.rulesFor(call.sink), this.failures);
  }

  private rulesFor(sink: Sink): Rules<T> {
    const { auto, trusts } = this;
    if (auto === undefined) return this.rules;
    if (!trusts.has(sink)) trusts.set(sink, new Trust(auto));
    return new AutoRules(auto, trusts.get(sink)!);
  }

  private callFor(lease: Lease<T>, sink: Sink): Call<T> {
    const { runtime, settings } = this;
    const waits = new Waits(runtime, settings.retry, lease);
    return new Call(sink, waits, new ProcessorCalls(runtime, this.handlers, settings), settings);
  }
}
