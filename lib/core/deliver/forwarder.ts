import type { Batch } from '../model/batch.js';
import type { Carrier } from './carrier.js';
import type { Engine } from '../engine/engine.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError } from '../runtime/describe-error.js';

/** Hands batches to the transport in place of the processor. It tries for as long as it takes. */
export class Forwarder<T> implements Carrier<T> {
  private batch: Batch<T> | undefined = undefined;
  private readonly halt = new AbortController();

  constructor(private readonly engine: Engine<T>) {}

  async deliver(batch: Batch<T>): Promise<boolean> {
    const { outcomes, transport, retrying, backoff, runtime } = this.engine;
    const { signal } = this.halt;
    const { id, partition, trigger, lot } = batch;
    const items = lot.slots().map((slot) => slot.payload!);
    this.batch = batch;
    await outcomes.prepare(batch, this.halt);
    while (!signal.aborted) {
      try {
        if (batch.attempts++ > 0) this.engine.ledger.retries++;
        await transport!.send({ id, partition, trigger, bytes: lot.bytes, items }, signal);
        break;
      } catch (error) {
        if (signal.aborted) break;
        const cause = describeError((batch.error = error));
        runtime.log.warn(
          'send',
          (n) => `${plural(n, 'send')} failed (${cause}) and led to a retry.`,
        );
        retrying.add(this);
        await backoff.wait(batch.attempts, signal);
      }
    }
    if (signal.aborted) return false;
    this.batch = undefined;
    retrying.delete(this);
    outcomes.processed(batch, { value: undefined });
    return true;
  }

  rest(): void {
    // It holds nothing between batches.
  }

  abandon(reason: Error): Batch<T>[] {
    this.halt.abort(reason);
    this.engine.retrying.delete(this);
    return this.batch === undefined ? [] : [this.batch];
  }
}
