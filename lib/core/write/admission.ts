import { callbackFailed } from '../model/errors/errors.js';
import { keyId } from '../model/key-id.js';
import type { Ledger } from '../model/ledger.js';
import type { Settings } from '../options/settings.js';
import type { Topic } from '../runtime/event-hub.js';
import { collect } from './arguments.js';
import type { Overflow } from './overflow.js';
import { IGNORED, type PreparedWrite } from './prepared-write.js';
import type { Room } from './room.js';
import type { WriteGuard } from './write-guard.js';

/**
 * Decides whether a write gets in. First it is prepared, which runs all the user's functions and
 * may throw; then it is committed, which cannot; only then are listeners told.
 */
export class Admission<T> {
  constructor(
    private readonly settings: Pick<Settings, 'name' | 'partitions' | 'admission'>,
    private readonly guard: Pick<WriteGuard, 'check' | 'rejected'>,
    private readonly room: Pick<Room, 'assertLeavesRoomFor' | 'update'>,
    private readonly ledger: Pick<Ledger, 'atomically'>,
    private readonly writeEvent: Pick<Topic<'write'>, 'isHeard' | 'emit'>,
    /** Absent under `overflow: 'reject'`. */
    private readonly overflow?: Pick<Overflow<T>, 'commitWhatFits'>,
  ) {}

  /** Reads the argument of a bulk write, which counts as one rejected item if that throws. */
  collect<M>(call: string, members: Iterable<M>, limit = Infinity): M[] {
    try {
      return collect(this.settings.name, call, members, limit);
    } catch (error) {
      throw this.guard.rejected(error);
    }
  }

  /** Writes one item or many, and returns how many were taken. A throw has written nothing. */
  write(count: number, prepare: () => PreparedWrite<T>[]): number {
    const { overflow } = this;
    const writes = this.guard.check(count, () => {
      const all = prepare();
      if (overflow === undefined) this.room.assertLeavesRoomFor(all);
      for (const write of all) this.takePermit(write);
      return all;
    });
    return this.commit(() => {
      if (overflow !== undefined) return overflow.commitWhatFits(writes);
      for (const write of writes) write.commit(false);
      return writes;
    });
  }

  /** Runs `commitAll`, tells listeners of what it committed, and returns how many stored anything. */
  commit(commitAll: () => readonly PreparedWrite<T>[]): number {
    let stored = 0;
    this.ledger.atomically(() => {
      for (const write of commitAll()) if (this.announce(write)) stored++;
    });
    this.room.update();
    return stored;
  }

  /** Throws if the write's admission key is over its rate. */
  takePermit({ subject }: PreparedWrite<T>): void {
    const { name, admission } = this.settings;
    if (admission === undefined) return;
    const { limiter, key: keyOf } = admission;
    let key: unknown;
    try {
      key = keyOf(subject);
    } catch (error) {
      throw callbackFailed(name, 'admission.key', error);
    }
    // By identity, a key such as [tenant, region] would get a fresh limiter at every write.
    if (typeof key === 'object') key = keyId(name, key);
    const retryAfterMs = limiter.tryAcquire(key);
    if (retryAfterMs > 0) throw limiter.limitedError(key, retryAfterMs);
  }

  private announce({ item, route }: PreparedWrite<T>): boolean {
    if (item === IGNORED) return false;
    const { name: buffer, partitions } = this.settings;
    if (this.writeEvent.isHeard)
      this.writeEvent.emit({ buffer, partition: route % partitions, item });
    return true;
  }
}
