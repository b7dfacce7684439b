import type { DeadLetters } from '../lanes/dead-letters.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { ItemRecord } from '../model/record.js';
import type { Admission } from './admission.js';
import type { PreparedWrite } from './prepared-write.js';
import type { WriteGuard } from './write-guard.js';

/** The write that puts a kind's letter back, or undefined if it has to stay parked. */
export type Rewrite<T> = (letter: ItemRecord<T>) => PreparedWrite<T> | undefined;

/** Writes parked letters again, into the room they already hold. */
export class Redrive<T> {
  constructor(
    private readonly letters: Pick<DeadLetters<T>, 'parked' | 'discard'>,
    private readonly guard: Pick<WriteGuard, 'prepare'>,
    private readonly admission: Pick<Admission<T>, 'commit'>,
    private readonly lanes: Pick<LaneSet<T>, 'at'>,
  ) {}

  /** Returns how many it wrote. */
  run(rewrite: Rewrite<T>): number {
    return this.admission.commit(() => {
      const writes: PreparedWrite<T>[] = [];
      for (const letter of [...this.letters.parked.keys()]) {
        const write = this.prepare(letter, rewrite);
        if (write === undefined) continue;
        this.letters.discard(letter);
        write.commit(false);
        writes.push(write);
      }
      for (const { route } of writes) this.lanes.at(route).request('redrive');
      return writes;
    });
  }

  /** A letter that can no longer be written, as after a lowered size limit, stays parked. */
  private prepare(letter: ItemRecord<T>, rewrite: Rewrite<T>): PreparedWrite<T> | undefined {
    try {
      return this.guard.prepare(() => rewrite(letter));
    } catch {
      return undefined;
    }
  }
}
