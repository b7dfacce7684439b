/**
 * Where one buffer lives in Redis. Every key holds the buffer's name as its hash tag, so that on a
 * cluster they share a slot, and a script may touch them all.
 */
export class BufferKeys {
  /** The kind and partition count that all instances must agree on. */
  readonly layout: string;
  /** A list of parked batches, oldest first. */
  readonly parked: string;
  /** How many letters those hold. */
  readonly parkedCount: string;
  /** A hash of the Map keys whose parked value is still their newest. */
  readonly parkedKeys: string;
  /** The parked batches that are redriven unasked, sorted by lane and age. */
  readonly inOrder: string;
  /** Those that a later batch has overtaken, by when they are due. */
  readonly overtaken: string;
  /** Which lane had the last turn to try one, and when. */
  readonly turn: string;
  /** A partition's number after this gives BullMQ's own prefix for the keys of its queue. */
  readonly queues: string;
  private readonly tag: string;

  constructor(
    readonly prefix: string,
    buffer: string,
  ) {
    this.tag = `{${escapeName(buffer)}}`;
    const base = `${prefix}:${this.tag}`;
    this.layout = `${base}:layout`;
    this.parked = `${base}:parked`;
    this.parkedCount = `${base}:parked-count`;
    this.parkedKeys = `${base}:parked-keys`;
    this.inOrder = `${base}:retry`;
    this.overtaken = `${base}:retry-overtaken`;
    this.turn = `${base}:retry-turn`;
    this.queues = `${base}-`;
  }

  queueName(partition: number): string {
    return `${this.tag}-${partition}`;
  }
}

/** BullMQ forbids ':', braces would end the tag, and Redis allows no space in a client's name. */
function escapeName(name: string): string {
  return name.replace(/[^\w.-]/g, (unit) => `%${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}
