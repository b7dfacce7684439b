import type { Parking } from '../../core/model/ports/journal.js';
import { causeKey, parkingKey } from '../format/keys.js';
import { CauseEncoder, encodeLetter } from '../format/letters.js';
import type { Commit } from './commit.js';
import { UNWRITTEN, type Entry } from './entry.js';

/** Which records are parked. The letters of a batch share one note of its error: their cause. */
export class ParkingSet {
  private readonly unwritten = new Map<Entry, Parking>();
  /** The cause that each letter's note names. A note of format 1 names none. */
  private readonly causes = new Map<Entry, string>();
  /** How many letters name each stored cause. */
  private readonly uses = new Map<string, number>();
  private readonly unused = new Set<string>();
  private freed: number[] = [];

  park(entry: Entry, parking: Parking): void {
    entry.parked = true;
    this.unwritten.set(entry, parking);
  }

  /** Takes in a letter from the store. */
  adopt(entry: Entry, cause: string | undefined): void {
    entry.parked = true;
    if (cause !== undefined) this.use(entry, cause);
  }

  hasCause(cause: string): boolean {
    return this.uses.has(cause);
  }

  unpark(entry: Entry): void {
    if (!entry.parked) return;
    entry.parked = false;
    this.unwritten.delete(entry);
    this.letGo(entry);
    if (entry.sequence !== UNWRITTEN) this.freed.push(entry.sequence);
  }

  /** Comes after the segments, which give new records their sequences. */
  writeTo(commit: Commit): void {
    // Deletions come first, since a key may be written again below.
    for (const sequence of this.freed) commit.delete(parkingKey(sequence));
    const encoder = new CauseEncoder();
    for (const [entry, parking] of this.unwritten) {
      const { name, body } = encoder.encode(parking);
      if (!this.uses.has(name)) commit.putNote(causeKey(name), body);
      this.letGo(entry);
      this.use(entry, name);
      commit.putNote(parkingKey(entry.sequence), encodeLetter(name, parking));
    }
    for (const cause of this.unused) {
      this.uses.delete(cause);
      commit.delete(causeKey(cause));
    }
    this.freed = [];
    this.unwritten.clear();
    this.unused.clear();
  }

  private use(entry: Entry, cause: string): void {
    this.causes.set(entry, cause);
    this.uses.set(cause, (this.uses.get(cause) ?? 0) + 1);
    this.unused.delete(cause);
  }

  private letGo(entry: Entry): void {
    const cause = this.causes.get(entry);
    if (cause === undefined) return;
    this.causes.delete(entry);
    const uses = this.uses.get(cause)! - 1;
    this.uses.set(cause, uses);
    if (uses === 0) this.unused.add(cause);
  }
}
