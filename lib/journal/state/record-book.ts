import type { Parking, Seal } from '../../core/model/ports/journal.js';
import { parkingKey } from '../format/keys.js';
import { encodeParking } from '../format/notes.js';
import { BatchSet } from './batch-set.js';
import { Commit } from './commit.js';
import { EntryTable } from './entry-table.js';
import { UNWRITTEN, type Entry } from './entry.js';
import { SegmentSet } from './segment-set.js';

/**
 * The state of every record, less its payload. Changes only mark what they touch, and a commit
 * writes how that stands by then, so what is undone in between never reaches the disk.
 */
export class RecordBook {
  readonly segments = new SegmentSet();
  readonly batches = new BatchSet();
  /** Whether anything has changed since the last commit was taken. */
  changed = false;

  private readonly entries = new EntryTable();
  private readonly parkings = new Map<Entry, Parking>();
  private staleKeys: string[] = [];

  constructor(private readonly onFirstChange: () => void) {}

  create(route: number): Entry {
    return this.entries.create(route);
  }

  append(route: number, payload: Uint8Array): number {
    const entry = this.create(route);
    this.segments.store(entry, payload);
    this.markChanged();
    return entry.id;
  }

  replace(id: number, payload: Uint8Array): void {
    const entry = this.entries.get(id);
    if (entry === undefined) return;
    this.segments.store(entry, payload);
    this.markChanged();
  }

  seal(seal: Seal, ids: readonly number[]): void {
    const members: Entry[] = [];
    for (const id of ids) {
      const entry = this.entries.get(id);
      if (entry === undefined) continue;
      this.unpark(entry);
      members.push(entry);
    }
    this.batches.seal(seal, members);
    this.markChanged();
  }

  park(id: number, parking: Parking): void {
    const entry = this.entries.get(id);
    if (entry === undefined) return;
    this.batches.leave(entry);
    entry.parked = true;
    this.parkings.set(entry, parking);
    this.markChanged();
  }

  remove(ids: readonly number[]): void {
    for (const id of ids) {
      const entry = this.entries.take(id);
      if (entry === undefined) continue;
      this.segments.discard(entry);
      this.batches.leave(entry);
      this.unpark(entry);
      this.markChanged();
    }
  }

  deleteKey(key: string): void {
    this.staleKeys.push(key);
    this.markChanged();
  }

  markChanged(): void {
    if (this.changed) return;
    this.changed = true;
    this.onFirstChange();
  }

  takeCommit(): Commit {
    const commit = new Commit();
    // Deletions come first, since a key may be written again below.
    for (const key of this.staleKeys) commit.delete(key);
    this.segments.writeTo(commit);
    this.batches.writeTo(commit);
    for (const [entry, parking] of this.parkings) {
      commit.putNote(parkingKey(entry.sequence), encodeParking(parking));
    }
    this.staleKeys = [];
    this.parkings.clear();
    this.changed = false;
    return commit;
  }

  private unpark(entry: Entry): void {
    if (!entry.parked) return;
    entry.parked = false;
    this.parkings.delete(entry);
    if (entry.sequence !== UNWRITTEN) this.deleteKey(parkingKey(entry.sequence));
  }
}
