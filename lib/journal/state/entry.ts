import type { JournalRecord, Seal } from '../../core/model/ports/journal.js';
import { HEADER_BYTES, type Content, type Frame } from '../format/frames.js';
import { NO_LABEL, type Label } from '../format/labels.js';
import type { Segment } from './segment.js';

export const UNWRITTEN = -1;

/** Where a record is: in a segment, or as a payload that waits for the next commit. */
export interface Place {
  readonly segment: Segment | undefined;
  readonly slot: number;
  readonly sequence: number;
  readonly payload?: Uint8Array;
}

export function toRecord(id: number, { route, payload, label }: Content): JournalRecord {
  return { id, route, payload, group: label?.group, isConditional: label?.isConditional };
}

/** What a session knows of one record. It is in at most one of `payload` and `segment`. */
export class Entry implements Place {
  /** Its place in the order on disk, given at its first commit. */
  sequence = UNWRITTEN;
  /** Held only until the next commit. */
  payload: Uint8Array | undefined = undefined;
  segment: Segment | undefined = undefined;
  slot = 0;
  label: Label = NO_LABEL;
  /** The payload, and the part of the label that goes before it. */
  bodyBytes = 0;
  batch: Batch | undefined = undefined;
  parked = false;

  constructor(
    readonly id: number,
    public route: number,
  ) {}

  get frameBytes(): number {
    return HEADER_BYTES + this.bodyBytes;
  }

  /** Takes all that it knows of a stored record from the frame. */
  standFor(frame: Frame): this {
    this.sequence = frame.sequence;
    this.bodyBytes = this.describe(frame).label.prefix.length + frame.payload.length;
    return this;
  }

  /** Takes the route and the label from its frame. */
  describe({ route, label = NO_LABEL }: Content): this {
    this.route = route;
    this.label = label;
    return this;
  }
}

/** A seal and its records. */
export class Batch {
  /** May still list entries that have left; a member's `batch` is this one. */
  entries: Entry[] = [];
  size = 0;
  stored = false;

  constructor(public seal: Seal) {}

  members(): Entry[] {
    if (this.entries.length !== this.size) {
      this.entries = this.entries.filter((entry) => entry.batch === this);
    }
    return this.entries;
  }
}
