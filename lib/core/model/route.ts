import { contentHash } from './content-hash.js';

/** What `groupBy` returns. */
export type Group = string | number;

export class GroupRoute {
  readonly hash: number;

  constructor(readonly group: Group) {
    this.hash = contentHash(group);
  }
}

/** Names an item's lane: a number whose remainder by `partitions` is its partition, or a group. */
export type Route = number | GroupRoute;

export function groupOf(route: Route): Group | undefined {
  return typeof route === 'number' ? undefined : route.group;
}

/** What a journal stores, and a partition follows from. */
export function routeHash(route: Route): number {
  return typeof route === 'number' ? route : route.hash;
}

/** The `group` field of a letter or an event, which is absent without `groupBy`. */
export function groupField(route: Route): { group?: Group } | undefined {
  return typeof route === 'number' ? undefined : { group: route.group };
}

/** Where an event says that an item is. */
export function placeOf(route: Route, partitions: number): { partition: number; group?: Group } {
  return { partition: routeHash(route) % partitions, ...groupField(route) };
}
