import { BufferOptionsError } from '../../flow/errors/buffer-options.error.js';
import type { Lane } from '../lanes/lane.js';
import { contentHash } from '../model/content-hash.js';
import { BufferInputError, callbackFailed, label } from '../model/errors/errors.js';
import type { Group, Route } from '../model/route.js';
import type { QueueOptions } from '../options/buffer-options.js';
import { readWriteOptions, type WriteOptions } from '../options/call-options.js';
import type { GivenOptions, Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import type { GroupLimit } from './limits.js';
import type { WriteGuard } from './room.js';

type Partitioner = NonNullable<QueueOptions<unknown>['partitioner']>;
type KeyOf = (subject: unknown) => unknown;

/** The route of a write whose partition is picked only as it is stored; see `finalRoute`. */
const ANY_PARTITION = -1;

/** What routes the writes of a buffer with `groupBy`. */
interface Groups<T> {
  readonly grouping: Grouping;
  readonly limit: GroupLimit<T>;
}

/** Gives each write its route. */
export class Router<T> {
  private readonly partitionKey: unknown;
  /** `partitionKey`, if it is a function that routes every write. */
  private readonly keyOf: KeyOf | undefined;
  private readonly partitioner: Partitioner;
  /** One partition needs no route, unless a journal may be replayed into more. */
  private readonly isNeeded: boolean;
  private readonly mayNameProperty: boolean;
  private readonly isSticky: boolean;
  private readonly partitions: number;
  private readonly groups: Groups<T> | undefined;
  private readonly sticky: StickyPartition<T> | undefined;
  private turn = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    options: GivenOptions,
    private readonly guard: WriteGuard,
    lanes: Groups<T> | StickyPartition<T>,
  ) {
    const { partitions, type } = settings;
    const groups = (this.groups = lanes instanceof StickyPartition ? undefined : lanes);
    this.sticky = lanes instanceof StickyPartition ? lanes : undefined;
    this.partitions = partitions;
    this.partitionKey = options.partitionKey;
    const usual = settings.isAuto && type === 'queue' && !groups ? 'sticky' : 'hash';
    // Items without a key owe each other no order in a later start, so need no hash for a journal.
    const isMoot = partitions === 1 && type === 'queue';
    this.partitioner = isMoot ? 'roundRobin' : (options.partitioner ?? usual);
    this.isNeeded =
      partitions > 1 ||
      (groups ?? options.journal) !== undefined ||
      options.standIn?.routes === true;
    this.isSticky = this.partitioner === 'sticky' && options.partitionKey === undefined;
    const isByFunction = this.isNeeded && !groups && typeof options.partitionKey === 'function';
    this.keyOf = isByFunction ? (options.partitionKey as KeyOf) : undefined;
    this.mayNameProperty = typeof options.partitionKey === 'string';
  }

  /** Whether a write needs no routing. Apart, so that V8 inlines it whatever other buffers do. */
  isSkipped(options: WriteOptions<never> | undefined): boolean {
    return options === undefined && !this.isNeeded;
  }

  /** `subject` is a Queue's item, or a Map's or Counter's key. */
  routeOf(subject: unknown, partitionKey: unknown = this.partitionKey): Route {
    if (partitionKey !== this.partitionKey && !this.settings.hasWrittenKeys) this.noteWrittenKey();
    if (!this.isNeeded) return 0;
    if (this.groups !== undefined) return this.routeToGroup(this.groups, subject, partitionKey);
    try {
      const key =
        typeof partitionKey === 'function' ? (partitionKey as KeyOf)(subject) : partitionKey;
      if (this.mayNameProperty) this.adviseOnConstant(subject, key);
      return key === undefined ? this.routeWithoutKey(subject, partitionKey) : contentHash(key);
    } catch (error) {
      throw this.keyFailed(error);
    }
  }

  /** The route that a write takes if it is stored now. */
  finalRoute(route: Route): Route {
    return route === ANY_PARTITION ? this.sticky!.next() : route;
  }

  /**
   * Routes a write on the fast path, and counts it as rejected if that throws. Undefined if it has
   * to be prepared after all, as when its group is at a limit.
   */
  routeFast(subject: unknown, options: WriteOptions<never> | undefined): Route | undefined {
    const { keyOf } = this;
    if (keyOf === undefined || options !== undefined) return this.routeFastOther(subject, options);
    // The way through `routeOf` is too long for V8 to inline with the hash, which costs a tenth.
    try {
      const key = keyOf(subject);
      return key === undefined ? this.routeFastWithoutKey(subject) : contentHash(key);
    } catch (error) {
      throw this.rejectKey(error);
    }
  }

  partitionOf(key: unknown): number {
    return contentHash(key) % this.partitions;
  }

  /** `routeFast` without `finalRoute`. */
  routeOrReject(subject: unknown, options: WriteOptions<never> | undefined): Route | undefined {
    const { groups } = this;
    try {
      if (groups !== undefined)
        return options === undefined
          ? groups.limit.routeFast(groups.grouping.groupOf(subject))
          : undefined;
      const key = options === undefined ? undefined : readWriteOptions(this.runtime.name, options);
      return this.routeOf(subject, key);
    } catch (error) {
      throw this.guard.rejected(error);
    }
  }

  private noteWrittenKey(): void {
    const { settings } = this;
    settings.hasWrittenKeys = settings.type === 'queue' && !settings.hasGroups;
    if (!settings.hasWrittenKeys || !settings.mayReorderKeys) return;
    const fact =
      'a write has a partitionKey of its own, and a batch that is parked in an outage may arrive after later items of that key';
    this.runtime.log.warnOnce('written key', () => `${fact}. With auto: true, none does.`);
  }

  private routeToGroup(
    { limit, grouping }: Groups<T>,
    subject: unknown,
    partitionKey: unknown,
  ): Route {
    if (partitionKey === undefined) return limit.routeOf(grouping.groupOf(subject));
    const rule = 'cannot be given with groupBy, which routes each item itself';
    throw new BufferOptionsError(
      label(this.runtime.name),
      'partitionKey',
      rule,
      typeof partitionKey,
    );
  }

  private routeFastOther(
    subject: unknown,
    options: WriteOptions<never> | undefined,
  ): Route | undefined {
    if (options === undefined && this.isSticky) return this.sticky!.next();
    const route = this.routeOrReject(subject, options);
    return route === undefined ? undefined : this.finalRoute(route);
  }

  private routeFastWithoutKey(subject: unknown): Route {
    return this.finalRoute(this.routeWithoutKey(subject, this.keyOf));
  }

  private rejectKey(error: unknown): unknown {
    return this.guard.rejected(this.keyFailed(error));
  }

  private keyFailed(error: unknown): Error {
    return callbackFailed(this.runtime.name, 'partitionKey, or a getter of the key,', error);
  }

  private adviseOnConstant(subject: unknown, key: unknown): void {
    const name = this.partitionKey as string;
    if (key !== name || typeof subject !== 'object' || subject === null || !(name in subject))
      return;
    const fix = `To route by that property, write partitionKey: (item) => item.${name}.`;
    const fact = `partitionKey: '${name}' is a constant, and sends everything to one partition.`;
    this.runtime.log.warnOnce('constant key', () => `${fact} ${fix}`);
  }

  private routeWithoutKey(subject: unknown, partitionKey: unknown): number {
    if (partitionKey !== undefined) this.runtime.log.warnOnce('no key', noKeyAdvice);
    if (this.partitioner === 'hash') return contentHash(subject);
    if (this.partitioner === 'sticky') return ANY_PARTITION;
    if (this.partitioner === 'random') {
      return Math.floor(this.runtime.random() * this.partitions);
    }
    const route = this.turn;
    this.turn = (route + 1) % this.partitions;
    return route;
  }
}

function noKeyAdvice(): string {
  const fix = 'so that write keeps no order with any other. Return a key for every item.';
  return `its partitionKey function returned undefined, ${fix}`;
}

/** `partitioner: 'sticky'`: fills one partition until it is due, then moves to the least loaded. */
export class StickyPartition<T> {
  private index = 0;
  /** The store that is being filled, and the size at which it holds one more full batch. */
  private store: Lane<T>['waiting'] | undefined = undefined;
  private fullAt = 0;

  constructor(
    private readonly lanes: readonly Lane<T>[],
    private readonly settings: Settings,
  ) {}

  next(): number {
    const { waiting, triggers } = this.lanes[this.index]!;
    // A partition that is due for an awaited write, or in a drain, may as well get a whole batch.
    const isFilled =
      triggers.due !== undefined && (waiting.size >= this.fullAt || triggers.due === 'bytes');
    if (waiting !== this.store || isFilled) this.move();
    return this.index;
  }

  private move(): void {
    const { lanes } = this;
    const from = this.store === undefined ? 0 : this.index + 1;
    let least = Infinity;
    for (let step = 0; step < lanes.length && least > 0; step++) {
      const index = (from + step) % lanes.length;
      const load = lanes[index]!.waiting.size + lanes[index]!.inFlight.size;
      if (load >= least) continue;
      least = load;
      this.index = index;
    }
    const { batchSize, flushSize, isPaced } = this.settings;
    const batch = Math.min(batchSize, isPaced ? lanes[this.index]!.triggers.size : flushSize);
    const { size } = (this.store = lanes[this.index]!.waiting);
    this.fullAt = size - (size % batch) + batch;
  }
}

/** The `groupBy` option. */
export class Grouping {
  constructor(
    private readonly buffer: string,
    private readonly groupBy: (subject: unknown) => unknown,
    private readonly hasKeys: boolean,
  ) {}

  /** `subject` is a Queue's item, or a Map's or Counter's key. */
  groupOf(subject: unknown): Group {
    const { groupBy } = this;
    let group: unknown;
    try {
      group = groupBy(subject);
    } catch (error) {
      throw callbackFailed(this.buffer, 'groupBy', error);
    }
    if (typeof group === 'string') return group;
    // Adding 0 turns -0 into 0.
    if (Number.isFinite(group)) return (group as number) + 0;
    // Anything else may be the item's content, which no message holds.
    const got = group == null || typeof group === 'number' ? group : `a ${typeof group}`;
    const detail = `groupBy must return a string or a finite number; got ${got}`;
    throw new BufferInputError('BUFFER_CALLBACK_FAILED', this.buffer, detail);
  }

  /** The group of what a batch holds, for an item that was stored before `groupBy` was set. */
  groupOfItem(item: unknown): Group {
    return this.groupOf(this.hasKeys ? (item as { key: unknown }).key : item);
  }
}
