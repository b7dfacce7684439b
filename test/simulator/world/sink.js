import { check, checkSame } from '../model/check.js';

const cycle = (list, turn) => list[turn % list.length] ?? 'ok';

/** The processor and the dead-letter handler, which answer as the scenario says. */
export class Sink {
  /** Calls that count against `concurrency`. */
  active = new Set();
  permits = 0;
  #calls = [];
  #hung = [];
  #turn = 0;
  #handlerTurn = 0;

  constructor(life, script) {
    Object.assign(this, { life, script });
  }

  /** From now on every call succeeds, those that hang included. */
  heal() {
    this.isHealed = true;
    for (const resolve of this.#hung.splice(0)) resolve();
  }

  begin(event) {
    const { model, deliveries, durability, journal, clock } = this.life;
    const { concurrency = Infinity, rateLimit, awaitAborted } = model.options;
    const previous = this.#calls[event.partition];
    check(!awaitAborted || !this.active.has(previous), 'one call', 'an abandoned call still runs');
    const call = { batch: deliveries.begin(event) };
    this.#calls[event.partition] = call;
    check(this.active.add(call).size <= concurrency, 'concurrency', 'too many calls run at once');
    if (this.active.size > 1) model.saw('calls side by side');
    check(!rateLimit || --this.permits >= 0, 'rate limit', 'a call had no permit');
    check(!(this.life.openedAt < clock.tasks), 'breaker', 'a call began while it was open');
    durability?.checkSealed(call.batch, event.id, journal.committing);
  }

  process(items, context) {
    const { life } = this;
    const { model, clock } = life;
    const call = this.#calls[context.partition];
    life.callback('processor', () => {
      life.observe();
      checkSame(model.printItems(items), model.print(call.batch.entries), 'order', 'the batch');
      checkSame(context.size, items.length, 'context', 'size');
      call.deadline = clock.now() + model.options.timeoutMs;
      call.context = context;
      if (life.reactions.some(({ on }) => on === 'abort')) {
        context.signal.addEventListener('abort', () => life.callback('abort', () => {}));
      }
    });
    if (life.isOver) return undefined;
    const manner = this.isHealed
      ? 'ok'
      : cycle(this.script, this.#turn++ + life.model.history.lives);
    const end = (answer) => {
      this.active.delete(call);
      call.answer = answer;
      if (answer.error) throw answer.error;
      return context.id;
    };
    const answer = this.#answer(manner, items);
    if (manner === 'empties') items.length = 0;
    if (manner === 'busy') clock.time += 5;
    const delayMs = { late: 7, rejects: 3, partial: 0, tooLate: 130, hangs: Infinity }[manner];
    return delayMs === undefined ? end(answer) : this.#wait(delayMs).then(() => end(answer));
  }

  end({ partition, error }, isSuccess) {
    const { model, deliveries, clock } = this.life;
    const call = this.#calls[partition];
    const { answer } = call;
    const isAbandoned = ['BUFFER_PROCESSING_TIMEOUT', 'BUFFER_CLOSED'].includes(error?.code);
    if (isAbandoned) {
      const mayEnd =
        error.code === 'BUFFER_CLOSED' ? model.isStopping : clock.now() >= call.deadline - 1e-6;
      check(mayEnd, 'timeouts', 'a call was abandoned early');
      check(call.context.signal.aborted, 'timeouts', 'an abandoned call was not aborted');
      if (!model.options.awaitAborted) this.active.delete(call);
      model.saw(`call abandoned with ${error.code}`);
    } else {
      check(answer && answer.error === error, 'nothing vanishes', "the sink's answer was changed");
    }
    call.deadline = Infinity;
    if (isSuccess) deliveries.succeed(partition);
    else if (isAbandoned) deliveries.fail(partition, false);
    else deliveries.fail(partition, answer.isFatal, answer.failures);
  }

  handle(letters) {
    const { life } = this;
    let batch = {};
    life.callback('handler', () => {
      if (letters[0].reason === 'shutdown') life.observer.followShutdown(life.buffer.stats());
      batch = life.deliveries.match(letters);
    });
    const manner = this.isHealed ? 'ok' : cycle(life.model.options.handler, this.#handlerTurn++);
    if (manner === 'throws') throw new Error('handler down');
    if (manner === 'empties') letters.length = 0;
    const take = () => void (batch.isHandled = true);
    const delayMs = { late: 12, hangs: Infinity }[manner];
    return delayMs === undefined ? take() : this.#wait(delayMs).then(take);
  }

  checkRest(now) {
    const isOverdue = this.#calls.some(({ deadline }) => deadline + 1e-6 < now);
    check(!isOverdue, 'timeouts', 'a call outlasts its timeout');
  }

  #answer(manner, items) {
    const { NonRetryableError, PartialBatchError } = this.life.library;
    const failure = (isFatal) => (isFatal ? new NonRetryableError() : new Error('down'));
    const partly = (failures) =>
      new PartialBatchError(Array.from(failures, ([index, f]) => ({ index, error: failure(f) })));
    if (manner === 'partial') {
      const fates = items.map((_, index) => [
        index,
        [false, undefined, true][(index + this.#turn) % 3],
      ]);
      const failures = new Map(fates.filter(([, isFatal]) => isFatal !== undefined));
      return { error: partly(failures), failures };
    }
    if (manner === 'badIndex') return { error: partly([[items.length, true]]) };
    if (manner === 'refused') return { error: new RangeError('refused'), isFatal: true };
    const isFatal = manner === 'fatal' || (manner === 'picky' && items.length > 1);
    const fails = isFatal || ['throws', 'rejects', 'empties'].includes(manner);
    return fails ? { error: failure(isFatal), isFatal } : {};
  }

  #wait(delayMs) {
    return new Promise((resolve) => {
      if (delayMs === Infinity) this.#hung.push(resolve);
      else if (delayMs === 0) resolve();
      else this.life.clock.after(delayMs, resolve);
    });
  }
}
