import { callbackFailed } from '../model/errors/errors.js';
import type { QueueOptions } from '../options/buffer-options.js';
import type { Runtime } from '../runtime/runtime.js';
import { contentHash } from '../model/content-hash.js';

export interface RoutingOptions {
  readonly partitionKey?: unknown;
  /** Given for a Queue, and absent for a Map or Counter, whose subject is a key. */
  readonly partitioner?: QueueOptions<unknown>['partitioner'];
  readonly journal?: unknown;
}

/** Gives each write a route: a number whose remainder by `partitions` is its partition. */
export class Router {
  private readonly partitionKey: unknown;
  private readonly partitioner: NonNullable<RoutingOptions['partitioner']>;
  /** One partition needs no route, unless a journal may be replayed into more. */
  readonly isNeeded: boolean;
  private turn = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly partitions: number,
    options: RoutingOptions,
  ) {
    this.partitionKey = options.partitionKey;
    // Items without a key owe each other no order in a later start, so need no hash for a journal.
    const isMoot = partitions === 1 && options.partitioner !== undefined;
    this.partitioner = isMoot ? 'roundRobin' : (options.partitioner ?? 'hash');
    this.isNeeded = partitions > 1 || options.journal !== undefined;
  }

  /** `subject` is a Queue's item, or a Map's or Counter's key. */
  routeOf(subject: unknown, partitionKey: unknown = this.partitionKey): number {
    if (!this.isNeeded) return 0;
    try {
      const key =
        typeof partitionKey === 'function'
          ? (partitionKey as (subject: unknown) => unknown)(subject)
          : partitionKey;
      return key === undefined ? this.routeWithoutKey(subject) : contentHash(key);
    } catch (error) {
      throw callbackFailed(this.runtime.name, 'partitionKey, or a getter of the key,', error);
    }
  }

  partitionOf(key: unknown): number {
    return contentHash(key) % this.partitions;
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
