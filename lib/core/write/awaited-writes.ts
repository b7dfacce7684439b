import { type AsyncWriteOptions, readAsyncWriteOptions } from '../options/call-options.js';
import { throwIfAborted } from '../runtime/patience.js';
import type { Admission } from './admission.js';
import type { OutcomeWaits } from './outcome-waits.js';
import type { Permits } from './permits.js';
import { IGNORED, ONE, type PreparedWrite } from './prepared-write.js';
import type { Room } from './room.js';
import type { WaitingWriter, WaitingWriters } from './waiting-writers.js';
import type { WriteGuard } from './write-guard.js';

/** The writes that return a promise: they wait for room, and then for their `until`. */
export class AwaitedWrites<T> {
  constructor(
    private readonly buffer: string,
    private readonly guard: Pick<WriteGuard, 'check' | 'prepare'>,
    private readonly admission: Pick<Admission<T>, 'commit'>,
    private readonly room: Pick<Room, 'fits' | 'leavesRoomFor' | 'fitsOnDisk'>,
    private readonly writers: WaitingWriters<PreparedWrite<T>>,
    private readonly outcomes: OutcomeWaits<T>,
    private readonly permits?: Pick<Permits, 'take'>,
  ) {}

  /** Resolves with false if the write was ignored as stale. */
  write(
    given: AsyncWriteOptions<never> | undefined,
    prepare: (partitionKey: unknown) => PreparedWrite<T>,
  ): Promise<boolean> {
    const { buffer, guard, admission, room, writers, outcomes } = this;
    return new Promise((resolve, reject) => {
      const { options, first, mustWait } = guard.check(ONE, () => {
        const options = readAsyncWriteOptions(buffer, given);
        throwIfAborted(buffer, 'the write', options.signal);
        outcomes.assertCanWait(options);
        const first = prepare(options.partitionKey);
        // A write also joins the line to stay behind its own key.
        const mustWait =
          writers.hasKey(first.identity) ||
          !room.leavesRoomFor(first.items, first.bytes) ||
          !room.fitsOnDisk(first);
        if (mustWait) writers.assertHasPlace();
        this.permits?.take([first]);
        return { options, first, mustWait };
      });
      const store = (write: PreparedWrite<T>): void =>
        void admission.commit(() => {
          outcomes.follow(write.commit(outcomes.needsRecord(options)), options, (error) =>
            error ? reject(error) : resolve(write.item !== IGNORED),
          );
          return [write];
        });
      if (!mustWait) return store(first);
      const tryFit: WaitingWriter<PreparedWrite<T>>['tryFit'] = (makeRoom) => {
        const next = guard.prepare(() => first.again());
        if (!room.fitsOnDisk(next)) return undefined;
        const write = room.fits(next.items, next.bytes) ? next : makeRoom?.(next);
        return write && (() => store(write));
      };
      writers.join({ identity: first.identity, patience: options, tryFit, reject });
    });
  }
}
