import type { Engine } from '../engine/engine.js';
import { BufferFullError, BufferInputError } from '../model/errors/errors.js';
import {
  type AsyncWrite,
  type AsyncWriteOptions,
  readAsyncWriteOptions,
} from '../options/call-options.js';
import { throwIfAborted, watchPatience } from '../runtime/patience.js';
import type { Slot, Waiter } from '../lanes/slot.js';
import { type Draft, IGNORED } from './draft.js';

/** The writes that return a promise: they wait for room, and then for their `until`. */
export class AwaitedWrites<T> {
  /** Accepted writes that wait for an outcome. */
  private following = 0;

  constructor(private readonly engine: Engine<T>) {}

  /** Resolves with false if the write was ignored as stale. */
  write(
    options: AsyncWriteOptions | undefined,
    draftOf: (partitionKey: unknown) => Draft<T>,
  ): Promise<boolean> {
    const { name, intake, line } = this.engine;
    return new Promise((resolve, reject) => {
      const { write, draft, mustWait } = intake.vet(1, () => {
        const write = readAsyncWriteOptions(name, options);
        throwIfAborted(name, 'the write', write.signal);
        this.assertCanWait(write);
        const draft = draftOf(write.partitionKey);
        const mustWait = line.holdsBack(draft);
        if (mustWait) line.assertHasPlace();
        intake.admit(draft);
        return { write, draft, mustWait };
      });
      const land = (landing: Draft<T>): void => {
        const slot = landing.commit(this.needsOutcome(write));
        this.follow(slot, write, (error) =>
          error ? reject(error) : resolve(landing.item !== IGNORED),
        );
        intake.announce(landing);
      };
      if (mustWait) line.join(draft, write, land, reject);
      else land(draft);
      intake.review();
    });
  }

  /** With no journal, an item is durable once the transport has it, which is its outcome. */
  private needsOutcome({ until }: AsyncWrite): boolean {
    return until === 'processed' || (until === 'durable' && this.engine.journal === undefined);
  }

  private assertCanWait(write: AsyncWrite): void {
    const { name, journal, transport, lifecycle, settings } = this.engine;
    if (write.until === 'durable' && journal === undefined && transport === undefined) {
      const detail = "until: 'durable' needs the journal or transport option";
      throw new BufferInputError('BUFFER_UNSUPPORTED', name, detail);
    }
    if (write.until === 'processed' && transport !== undefined) {
      const detail = "with a transport any instance may process the item, so wait until: 'durable'";
      throw new BufferInputError('BUFFER_UNSUPPORTED', name, detail);
    }
    if (!this.needsOutcome(write)) return;
    lifecycle.assertReleased(`until: '${write.until}'`);
    // Writes that merge take no capacity, so they need a limit of their own.
    if (this.following >= settings.capacity + settings.maxWaiters) {
      const detail = `${this.following} writes wait for an outcome (capacity plus maxWaiters)`;
      throw new BufferFullError(name, 'maxWaiters', detail);
    }
  }

  private follow(slot: Slot<T> | undefined, write: AsyncWrite, settle: Waiter): void {
    const { runtime, journal, stock } = this.engine;
    const { until, signal } = write;
    if (until === 'durable' && journal !== undefined) {
      const endWatch = watchPatience(runtime, 'the journal', { signal }, (error) => end(error));
      const end: Waiter = (error) => {
        endWatch();
        settle(error);
      };
      journal.sync().then(() => end(), end);
    } else if (until !== 'accepted' && slot !== undefined) {
      const waiters = (slot.waiters ??= new Set());
      const endWatch = watchPatience(runtime, 'the outcome', { signal }, (error) => end(error));
      const end: Waiter = (error) => {
        if (!waiters.delete(end)) return;
        this.following--;
        endWatch();
        settle(error);
      };
      waiters.add(end);
      this.following++;
      if (slot.waits) stock.partitionAt(slot.route).request('awaited');
    } else {
      settle();
    }
  }
}
