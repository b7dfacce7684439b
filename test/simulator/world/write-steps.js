import { check, checkSame } from '../model/check.js';
import { keyAt } from '../model/kinds.js';
import { seeded } from './seeded.js';

const LIMITED = 'BUFFER_RATE_LIMITED';

/** A step's write as the model sees it, with the arguments that the buffer is given. */
function prepare({ model, buffer }, step, partitionKey) {
  const { type, keys, routing } = model.options;
  const id = ++model.history.writes;
  const key = step.key % keys;
  let value = { id, key: keyAt(key), bytes: step.bytes, isBad: step.isBad };
  if (type === 'counter') {
    value = step.cancels ? 0 - (model.waiting(key)?.value ?? 0) : 1 + seeded(id).int(2 ** 30);
  }
  const version = type === 'map' ? step.version : undefined;
  const subject = type === 'queue' && !routing ? value : keyAt(key);
  const route = partitionKey ?? (routing === 'constant' ? 'all' : subject);
  const args = type === 'queue' ? [value] : [keyAt(key), value];
  if (version !== undefined) args.push(version);
  const method = { queue: 'push', counter: 'increment', map: args.length > 2 ? 'putNewer' : 'put' }[
    type
  ];
  const partition = buffer.partitionOf(route);
  return { key, value, version, partition, order: JSON.stringify(route), method, args };
}

/** Makes a synchronous write, and holds its answer or its error against the model's. */
function writeNow(life, writes, call) {
  const { model, observer } = life;
  const refusal = life.writes.refusalOf(writes);
  const admissions = (life.admissions = []);
  let expected;
  const letsIn = model.options.overflow === 'dropOldest' && model.options.type === 'map';
  const isAhead = ({ write }) => writes.some(({ key, isStale }) => key === write.key && !isStale);
  const ahead = letsIn && !life.buffer.engine.writers.isAdmitting ? model.line.filter(isAhead) : [];
  life.ahead = ahead;
  observer.pending = () => {
    life.ahead = [];
    expected = refusal ?? (admissions.includes(false) ? LIMITED : undefined);
    if (expected) {
      model.counts.rejected += writes.length;
      check(!admissions.includes(true), 'admission', 'a refused write took permits');
      model.saw(`write refused with ${expected}`);
    } else {
      const isAdmitted = !model.options.admission || admissions.length === writes.length;
      check(isAdmitted, 'admission', 'a write got in unasked');
      if (ahead.length > 0) life.writes.letEarlierIn(writes, life.drops);
      expected = life.writes.applyAll(writes, life.drops.splice(0));
    }
  };
  let actual;
  try {
    actual = Number(call());
  } catch (error) {
    actual = error.code ?? error;
  }
  // Checked first, since a wrong answer explains the wrong counts that would follow from it.
  if (refusal) checkSame(actual, refusal, 'writes', 'the answer');
  life.observe();
  checkSame(actual, expected, 'writes', 'the answer');
}

const optionsOf = ({ partitionKey }) => (partitionKey === undefined ? undefined : { partitionKey });

function refusalOfAsync({ model, writes }, { write, until }) {
  const { journal, maxWaiters = 10_000, capacity } = model.options;
  if (model.isStopping) return { refusal: 'BUFFER_CLOSED' };
  if (until === 'durable' && !journal) return { refusal: 'BUFFER_UNSUPPORTED' };
  const following = model.live
    .flatMap(({ promises }) => promises)
    .filter((p) => !p.signal?.aborted);
  if (until === 'processed' && following.length >= capacity + maxWaiters) {
    return { refusal: 'BUFFER_FULL' };
  }
  const plan = writes.plan(write);
  if (plan.refusal) return plan;
  const isBehindKey =
    model.kind.isKeyed && model.line.some((other) => other.write.key === write.key);
  const waits = isBehindKey || !writes.hasRoom(plan);
  return waits && model.line.length >= maxWaiters ? { refusal: 'BUFFER_FULL' } : { waits };
}

export const writeSteps = {
  write(life, step) {
    const write = prepare(life, step, step.partitionKey);
    writeNow(life, [write], () => life.buffer[write.method](...write.args, optionsOf(step)));
  },

  writeAll(life, step) {
    const { type } = life.model.options;
    if (type === 'counter')
      return step.writes.forEach((each) => life.perform({ ...each, do: 'write' }));
    const isVersioned = step.writes[0]?.version !== undefined;
    const writes = step.writes.map((each) => {
      const version = isVersioned ? (each.version ?? 1) : undefined;
      return prepare(life, { ...each, version }, step.partitionKey);
    });
    const members = writes.map(({ args }) => (type === 'queue' ? args[0] : args));
    const method = type === 'queue' ? 'pushAll' : isVersioned ? 'putAllNewer' : 'putAll';
    writeNow(life, writes, () => life.buffer[method](members, optionsOf(step)));
  },

  writeAsync(life, step) {
    const { model, buffer, promises, journal, clock } = life;
    const { timeoutMs, partitionKey } = step;
    const until = step.until === 'durable' && !journal && step.key > 0 ? 'accepted' : step.until;
    const write = prepare(life, step, partitionKey);
    const signal = step.abortable && !life.aborter.signal.aborted ? life.aborter.signal : undefined;
    const promise = promises.create(`a write until ${until}`, signal);
    const waiter = { write, until, promise, deadline: clock.now() + (timeoutMs ?? 5000) };
    const { refusal, waits } = refusalOfAsync(life, waiter);
    const admissions = (life.admissions = []);
    life.observer.pending = () => {
      if (refusal || admissions.includes(false)) life.writes.refuse(waiter, refusal ?? LIMITED);
      else if (waits) model.line.push(waiter);
      else life.writes.land(waiter);
    };
    const changes = journal?.changes + 1;
    const options = { until, timeoutMs, signal, partitionKey };
    promises.follow(
      promise,
      buffer[`${write.method}Async`](...write.args, options),
      (ending, value) => {
        if (ending === 'resolved' && write.method === 'putNewer') {
          checkSame(value, promise.answer, 'writes', 'the answer');
        }
        if (!promise.durable) return false;
        if (ending === 'resolved')
          life.durability.checkDurable({ ...promise.durable, changes }, journal);
        else model.saw('durable write failed');
        return ending === 'resolved' || ending === 'ENOSPC';
      },
    );
  },

  delete(life, step) {
    const { model, buffer } = life;
    const key = step.key % model.options.keys;
    const entry = model.waiting(key);
    if (model.options.type === 'counter') {
      checkSame(buffer.count(keyAt(key)), entry?.value ?? 0, 'contents', 'the count');
    } else if (model.options.type === 'map') {
      checkSame(buffer.get(keyAt(key))?.id, entry?.value.id, 'contents', 'the value');
      if (entry) model.settle(entry, 'removed');
      checkSame(buffer.delete(keyAt(key)), entry !== undefined, 'contents', 'what delete answers');
    }
  },

  clear({ model, buffer }) {
    const waiting = model.lanes.flatMap((lane) => lane.waiting);
    for (const entry of waiting) model.settle(entry, 'removed');
    checkSame(
      model.printItems(buffer.clear()),
      model.print(waiting),
      'contents',
      'what was cleared',
    );
  },
};
