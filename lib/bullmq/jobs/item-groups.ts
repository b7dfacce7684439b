import { derivedId } from '../../core/model/batch.js';
import type { Part, TransportHost } from '../../core/model/ports/transport.js';
import type { Group } from '../../core/model/route.js';
import { idOfGroup, warnOfSplit } from '../../core/write/router.js';

/** The group of each item in a batch that was stored before `groupBy` was set. */
export class ItemGroups {
  /** Undefined where `groupBy` refuses the item. */
  private readonly groups: readonly (Group | undefined)[];
  private readonly refusals = new Map<number, unknown>();

  /** Asks at once, since the processor may change the items. */
  constructor(
    items: readonly unknown[],
    groupOf: NonNullable<TransportHost['groupOf']>,
    private readonly log: TransportHost['log'],
  ) {
    this.groups = items.map((item, index) => {
      try {
        return groupOf(item);
      } catch (error) {
        return void this.refusals.set(index, error);
      }
    });
  }

  /** The group that all of a part's items are in, if there is one. */
  commonTo({ indexes }: Part): Group | undefined {
    const first = this.groups[indexes[0]!];
    return indexes.every((index) => this.groups[index] === first) ? first : undefined;
  }

  /** Why `groupBy` refuses each item of a part that `split` gave, if it does. */
  refusalsOf({ indexes }: Part): unknown[] | undefined {
    if (!this.refusals.has(indexes[0]!)) return undefined;
    return indexes.map((index) => this.refusals.get(index));
  }

  /** A part for each group, and one for what is refused. A part of one group keeps its id. */
  split(part: Part): Part[] {
    const byGroup = new Map<Group | undefined, number[]>();
    for (const index of part.indexes) {
      const group = this.groups[index];
      if (!byGroup.has(group)) byGroup.set(group, []);
      byGroup.get(group)!.push(index);
    }
    if (byGroup.size <= 1) return [part];
    warnOfSplit(this.log);
    return Array.from(byGroup, ([group, indexes]) => ({
      id: group === undefined ? derivedId(part.id, 'no group') : idOfGroup(part.id, group),
      indexes,
    }));
  }
}
