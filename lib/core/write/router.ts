import { contentHash } from '../model/content-hash.js';
import { callbackFailed } from '../model/errors/errors.js';
import type { QueueOptions } from '../options/buffer-options.js';
import { readWriteOptions, type WriteOptions } from '../options/call-options.js';
import type { GivenOptions } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import type { WriteGuard } from './write-guard.js';

type Partitioner = NonNullable<QueueOptions<unknown>['partitioner']>;

/** Gives each write a route: a number whose remainder by `partitions` is its partition. */
export class Router {
  private readonly partitionKey: unknown;
  private readonly partitioner: Partitioner;
  /** One partition needs no route, unless a journal may be replayed into more. */
  private readonly isNeeded: boolean;
  private readonly mayNameProperty: boolean;
  private turn = 0;

  constructor(
    private readonly runtime: Pick<Runtime, 'name' | 'random' | 'log'>,
    private readonly guard: Pick<WriteGuard, 'rejected'>,
    private readonly partitions: number,
    options: GivenOptions,
    hasKeys: boolean,
  ) {
    this.partitionKey = options.partitionKey;
    // Items without a key owe each other no order in a later start, so need no hash for a journal.
    const isMoot = partitions === 1 && !hasKeys;
    this.partitioner = isMoot ? 'roundRobin' : (options.partitioner ?? 'hash');
    this.isNeeded =
      partitions > 1 || options.journal !== undefined || options.standIn?.routes === true;
    this.mayNameProperty = typeof options.partitionKey === 'string';
  }

  /** `subject` is a Queue's item, or a Map's or Counter's key. */
  routeOf(subject: unknown, partitionKey: unknown = this.partitionKey): number {
    if (!this.isNeeded) return 0;
    try {
      const key =
        typeof partitionKey === 'function'
          ? (partitionKey as (subject: unknown) => unknown)(subject)
          : partitionKey;
      if (key === undefined ? partitionKey !== undefined : this.mayNameProperty)
        this.advise(subject, key);
      return key === undefined ? this.routeWithoutKey(subject) : contentHash(key);
    } catch (error) {
      throw callbackFailed(this.runtime.name, 'partitionKey, or a getter of the key,', error);
    }
  }

  /** Routes a write on the fast path, and counts it as rejected if that throws. */
  routeFast(subject: unknown, options: WriteOptions<never> | undefined): number {
    return options === undefined && !this.isNeeded ? 0 : this.routeOrReject(subject, options);
  }

  partitionOf(key: unknown): number {
    return contentHash(key) % this.partitions;
  }

  // Apart from `routeFast`, so that V8 can inline all that a write to one partition runs.
  private routeOrReject(subject: unknown, options: WriteOptions<never> | undefined): number {
    try {
      return this.routeOf(
        subject,
        options === undefined ? undefined : readWriteOptions(this.runtime.name, options),
      );
    } catch (error) {
      throw this.guard.rejected(error);
    }
  }

  /** The two slips that silently cost a buffer its order, or all partitions but one. */
  private advise(subject: unknown, key: unknown): void {
    const { log } = this.runtime;
    const name = this.partitionKey as string;
    if (key === undefined) {
      const fix = 'so that write keeps no order with any other. Return a key for every item.';
      log.warnOnce('no key', () => `its partitionKey function returned undefined, ${fix}`);
    } else if (key === name && typeof subject === 'object' && subject !== null && name in subject) {
      const fix = `To route by that property, write partitionKey: (item) => item.${name}.`;
      const fact = `partitionKey: '${name}' is a constant, and sends everything to one partition.`;
      log.warnOnce('constant key', () => `${fact} ${fix}`);
    }
  }

  private routeWithoutKey(subject: unknown): number {
    if (this.partitioner === 'hash') return contentHash(subject);
    if (this.partitioner === 'random') {
      return Math.floor(this.runtime.random() * this.partitions);
    }
    const route = this.turn;
    this.turn = (route + 1) % this.partitions;
    return route;
  }
}
