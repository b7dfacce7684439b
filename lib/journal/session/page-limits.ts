import type { Allowance, Amount, LaneKey } from '../../core/model/ports/journal.js';

interface Lane {
  readonly key: LaneKey;
}

/** Counts one page against its limits, and each lane's part of it against that lane's. */
export class PageLimits {
  private records = 0;
  private bytes = 0;
  private readonly left = new Map<Lane, { records: number; bytes: number }>();

  constructor(
    private readonly most: Amount,
    private readonly allowance: Allowance | undefined,
  ) {}

  wants(lane: Lane): boolean {
    const left = this.leftFor(lane);
    return left.records > 0 && left.bytes > 0;
  }

  /** Returns false, and counts nothing, if the page is full. The first always fits. */
  add(lane: Lane, records: number, bytes: number): boolean {
    const isOver =
      this.records + records > this.most.records || this.bytes + bytes > this.most.bytes;
    if (isOver && this.records > 0) return false;
    this.records += records;
    this.bytes += bytes;
    const left = this.leftFor(lane);
    left.records -= records;
    left.bytes -= bytes;
    return true;
  }

  private leftFor(lane: Lane): { records: number; bytes: number } {
    let left = this.left.get(lane);
    if (left === undefined) {
      left = { ...(this.allowance?.(lane.key) ?? { records: Infinity, bytes: Infinity }) };
      this.left.set(lane, left);
    }
    return left;
  }
}
