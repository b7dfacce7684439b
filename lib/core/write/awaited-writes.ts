import { groupOf } from '../model/route.js';
import { type AnyAsyncWriteOptions, readAsyncWriteOptions } from '../options/call-options.js';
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
    private readonly room: Pick<Room, 'fits' | 'leavesRoomFor' | 'fitsOnDisk' | 'fitsGroup'>,
    private readonly writers: WaitingWriters<PreparedWrite<T>>,
    private readonly outcomes: OutcomeWaits<T>,
    private readonly permits?: Pick<Permits, 'take'>,
  ) {}

  /** Resolves with the result that was asked for, or else with false if the write was stale. */
  write(
    given: AnyAsyncWriteOptions | undefined,
    prepare: (partitionKey: unknown) => PreparedWrite<T>,
  ): Promise<unknown> {
    const { buffer, guard, admission, room, writers, outcomes } = this;
    return new Promise((resolve, reject) => {
      const { options, first, mustWait } = guard.check(ONE, () => {
        const options = readAsyncWriteOptions(buffer, given);
        throwIfAborted(buffer, 'the write', options.signal);
        outcomes.assertCanWait(options);
        const first = prepare(options.partitionKey);
        // A write also joins the line to stay behind its own key or group.
        const mustWait =
          writers.hasKey(first.identity) ||
          writers.hasGroup(groupOf(first.route)) ||
          !room.fitsGroup(first) ||
          !room.leavesRoomFor(first.items, first.bytes) ||
          !room.fitsOnDisk(first);
        if (mustWait) writers.assertHasPlace();
        this.permits?.take([first]);
        return { options, first, mustWait };
      });
      const store = (write: PreparedWrite<T>): void =>
        void admission.commit(() => {
          outcomes.follow(write.commit(outcomes.needsRecord(options)), options, (error, result) => {
            if (error) reject(error);
            else if (options.until !== 'result') resolve(write.item !== IGNORED);
            else resolve(new Promise((give) => give(result?.())));
          });
          return [write];
        });
      if (!mustWait) return store(first);
      let latest = first;
      const tryFit: WaitingWriter<PreparedWrite<T>>['tryFit'] = (makeRoom) => {
        const next = (latest = guard.prepare(() => first.again()));
        if (!room.fitsOnDisk(next)) return undefined;
        const write =
          room.fits(next.items, next.bytes) && room.fitsGroup(next) ? next : makeRoom?.(next);
        return write && (() => store(write));
      };
      const group = groupOf(first.route);
      const isHeldByGroup =
        group === undefined ? undefined : (): boolean => !room.fitsGroup(latest);
      writers.join({
        identity: first.identity,
        group,
        isHeldByGroup,
        patience: options,
        tryFit,
        reject,
      });
    });
  }
}
