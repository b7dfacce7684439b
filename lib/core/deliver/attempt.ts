import type { Engine } from '../engine/engine.js';
import type { ProcessingEvent } from '../model/buffer-events.js';
import { LazyAbort } from '../runtime/lazy-abort.js';
import type { BatchContext, Trigger } from '../model/batch-context.js';
import type { Batch } from '../model/batch.js';
import type { CallResult } from './call-guard.js';

class Context implements BatchContext {
  readonly partition: number;
  readonly id: string;
  readonly attempt: number;
  readonly trigger: Trigger;
  readonly size: number;
  readonly bytes: number;
  readonly #source: LazyAbort;

  constructor(
    readonly buffer: string,
    readonly meta: unknown,
    batch: Batch<unknown>,
    source: LazyAbort,
  ) {
    this.partition = batch.partition;
    this.id = batch.id;
    this.attempt = batch.attempts;
    this.trigger = batch.trigger;
    this.size = batch.lot.size;
    this.bytes = batch.lot.bytes;
    this.#source = source;
  }

  get signal(): AbortSignal {
    return this.#source.signal;
  }
}

/** One call of the processor with one batch, and the events around it. */
export class Attempt<T> {
  readonly startedAt: number;
  private readonly abort = new LazyAbort();

  constructor(
    private readonly engine: Engine<T>,
    private readonly batch: Batch<T>,
  ) {
    if (batch.attempts++ > 0) engine.ledger.retries++;
    const started = engine.runtime.events.topics['processing:start'];
    if (started.isHeard) started.emit(describeAttempt(engine.name, batch));
    this.startedAt = engine.runtime.clock.now();
  }

  call(): unknown {
    const { name, handlers } = this.engine;
    const context = new Context(name, handlers.meta, this.batch, this.abort);
    return handlers.process(this.batch.lot.items(), context);
  }

  end(result: CallResult): void {
    const { name, clock, events } = this.engine.runtime;
    if (!result.ok && result.abandoned) this.abort.abort(result.error);
    if (!events.topics[result.ok ? 'processing:stop' : 'processing:exception'].isHeard) return;
    const event = {
      ...describeAttempt(name, this.batch),
      durationMs: clock.now() - this.startedAt,
    };
    if (result.ok) events.topics['processing:stop'].emit(event);
    else events.topics['processing:exception'].emit({ ...event, error: result.error });
  }
}

export function describeAttempt(buffer: string, batch: Batch<unknown>): ProcessingEvent {
  const { partition, id, attempts: attempt, trigger } = batch;
  return { buffer, partition, id, attempt, trigger, size: batch.lot.size };
}
