import { derivedId } from '../model/batch.js';
import { BufferInputError, callbackFailed } from '../model/errors/errors.js';
import type { Log } from '../model/ports/adapter-host.js';
import type { Group } from '../model/route.js';

/** The id of one group's part of a batch that was stored before `groupBy` was set. */
export function idOfGroup(id: string, group: Group): string {
  return derivedId(id, `group ${JSON.stringify(group)}`);
}

export function warnOfSplit(log: Log): void {
  const risk = 'Its parts have new ids, so items that had been committed may come twice.';
  log.warn(
    'split',
    (n) => `split ${n === 1 ? 'a batch' : `${n} batches`} from before groupBy was set. ${risk}`,
  );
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
