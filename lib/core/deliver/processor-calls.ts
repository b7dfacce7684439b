import type { BatchContext, Trigger } from '../model/batch-context.js';
import type { Batch } from '../model/batch.js';
import type { ProcessingEvent } from '../model/buffer-events.js';
import type { Ledger } from '../model/ledger.js';
import type { Settings } from '../options/settings.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError, describeOrigin } from '../runtime/describe-error.js';
import { LazyAbort } from '../runtime/lazy-abort.js';
import type { Runtime } from '../runtime/runtime.js';
import { CallGuard, type CallResult } from './call-guard.js';
import type { Handlers } from './handlers.js';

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
    this.size = batch.list.size;
    this.bytes = batch.list.bytes;
    this.#source = source;
  }

  get signal(): AbortSignal {
    return this.#source.signal;
  }
}

/** Calls the processor for one lane, and reports each attempt in events, counts and the log. */
export class ProcessorCalls<T> {
  private readonly guard: CallGuard;
  private startedAt = 0;
  private abort: LazyAbort | undefined = undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly handlers: Pick<Handlers<T>, 'meta' | 'process'>,
    private readonly settings: Pick<Settings, 'timeoutMs'>,
    private readonly ledger: Pick<Ledger, 'retries' | 'retrying'>,
  ) {
    this.guard = new CallGuard(runtime);
  }

  /** Makes one attempt. Its result goes to `end`. */
  start(batch: Batch<T>): CallResult | Promise<CallResult> {
    const { name, clock, events } = this.runtime;
    const { handlers } = this;
    if (batch.attempts++ > 0) this.ledger.retries++;
    const started = events.topics['processing:start'];
    if (started.isHeard) started.emit(this.describe(batch));
    const context = new Context(name, handlers.meta, batch, (this.abort = new LazyAbort()));
    const call = (): unknown => handlers.process(batch.list.items(), context);
    return this.guard.run(call, (this.startedAt = clock.now()), this.settings.timeoutMs);
  }

  end(batch: Batch<T>, result: CallResult): void {
    const { clock, events } = this.runtime;
    if (!result.ok && result.abandoned) this.abort?.abort(result.error);
    this.abort = undefined;
    if (!events.topics[result.ok ? 'processing:stop' : 'processing:exception'].isHeard) return;
    const event = { ...this.describe(batch), durationMs: clock.now() - this.startedAt };
    if (result.ok) events.topics['processing:stop'].emit(event);
    else events.topics['processing:exception'].emit({ ...event, error: result.error });
  }

  /** The lane counts as retrying from now until `finish`. */
  willRetry({ error }: Batch<T>): void {
    this.runtime.log.warn(
      'retry',
      (n) =>
        `${plural(n, 'attempt')} failed (${describeError(error)}) and led to a retry.` +
        `${describeOrigin(error)} The 'processing:exception' event has the whole error.`,
    );
    this.ledger.retrying.add(this);
  }

  /** The batch gets no further attempt. */
  finish(givenUp?: Batch<T>): void {
    const { retrying } = this.ledger;
    if (retrying.size > 0) retrying.delete(this);
    if (givenUp === undefined) return;
    const failed = this.runtime.events.topics['processing:failed'];
    if (failed.isHeard) failed.emit({ ...this.describe(givenUp), error: givenUp.error });
  }

  /** No call follows for now. With a reason, the one in progress is abandoned. */
  rest(reason?: Error): void {
    if (reason) this.guard.interrupt(reason);
    else this.guard.rest();
  }

  private describe({ partition, id, attempts, trigger, list }: Batch<T>): ProcessingEvent {
    const buffer = this.runtime.name;
    return { buffer, partition, id, attempt: attempts, trigger, size: list.size };
  }
}
