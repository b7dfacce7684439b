import { check, checkSame } from '../model/check.js';
import { keyAt } from '../model/kinds.js';
import { resultOf } from './database.js';
import { GROUPS } from './groups.js';

const METHODS = { queue: 'push', map: 'put', counter: 'increment' };
const REFUSALS = ['FULL', 'CLOSED', 'TIMEOUT', 'ITEM_TOO_LARGE'].map((code) => `BUFFER_${code}`);

function callOf({ type, merge }, { key, value, id }, isNewer) {
  if (type === 'queue') return { method: 'push', args: [value] };
  if (type === 'map' && isNewer && !merge) return { method: 'putNewer', args: [key, value, id] };
  return { method: METHODS[type], args: [key, value] };
}

/** From now on the buffer owes these writes: through a crash too, once the journal has synced. */
function owe({ journal, clock, options }, writes) {
  const times = { owedAt: clock.now(), dueAt: clock.now() + options.intervalMs };
  for (const write of writes)
    Object.assign(write, times, { isOwed: true, changes: journal?.changes });
}

function checkResult({ book }, write, result) {
  check(write.isStored, 'results', `#${write.id} has a result, and is not stored`);
  checkSame(`${result}`, `${resultOf(write)}`, 'results', `the result of #${write.id}`);
  book.saw(result instanceof Error ? 'error as a result' : 'result');
}

/** The `group` option of a flush or a clear. */
const scopeOf = ({ groups }, { group }) =>
  groups && group !== undefined ? { group: GROUPS[group] } : {};

function refuse({ book }, writes, error) {
  if (error.limit) book.saw(`write refused for ${error.limit}`);
  check(REFUSALS.includes(error.code), 'writes', `a write failed with ${error}`);
  for (const write of writes) write.isRefused = true;
}

function writeNow(start, writes, partitionKey, call) {
  const { routing, partitions, journal, groups } = start.options;
  for (const write of writes) {
    const route = partitionKey ?? { key: write.key, constant: 'all' }[routing];
    // A Queue's writes with equal `order` must arrive in turn.
    const isOneLane = partitions === 1 && !journal && !groups;
    write.order = isOneLane ? 'one' : JSON.stringify(write.group ?? route);
  }
  try {
    call();
  } catch (error) {
    return refuse(start, writes, error);
  }
  owe(start, writes);
}

/** What a user does to a buffer. */
export const steps = {
  write(start, step) {
    const partitionKey = start.options.groups ? undefined : step.partitionKey;
    const write = start.book.add(step);
    if (write === undefined) return;
    const { method, args } = callOf(start.options, write, step.isNewer);
    const options = partitionKey === undefined ? undefined : { partitionKey };
    writeNow(start, [write], partitionKey, () => start.buffer[method](...args, options));
  },

  writeAll(start, step) {
    const { options, book, buffer } = start;
    if (options.type === 'counter') return step.writes.forEach((each) => steps.write(start, each));
    const writes = step.writes.flatMap((each) => book.add(each) ?? []);
    writeNow(start, writes, undefined, () =>
      options.type === 'queue'
        ? buffer.pushAll(writes.map(({ value }) => value))
        : buffer.putAll(writes.map(({ key, value }) => [key, value])),
    );
  },

  /** Every group gets a backlog, and a slow sink takes one batch at a time. */
  rush(start) {
    const { groups } = start.options;
    if (!groups || start.isStopping) return;
    start.database.mode = 'late';
    steps.update(start, { concurrency: 1 });
    for (let n = 0; n < 6 * groups; n++) steps.write(start, { key: n % (2 * groups) });
    start.perform({ do: 'flush' });
  },

  writeAsync(start, { timeoutMs, ...step }) {
    const { type, groups, intervalMs } = start.options;
    const partitionKey = groups ? undefined : step.partitionKey;
    const until = step.until === 'result' && type !== 'queue' ? 'processed' : step.until;
    const write = start.book.add(step);
    if (write === undefined) return;
    const { method, args } = callOf(start.options, write, step.isNewer);
    write.isAwaited = until !== 'accepted';
    const linger = step.linger && write.isAwaited && intervalMs < Infinity;
    write.startsRun = write.isAwaited && !linger;
    if (write.startsRun) start.isCalm = false;
    const endless = timeoutMs === Infinity ? 1 : 0;
    start.endless += endless;
    start.follow(
      start.buffer[`${method}Async`](...args, { partitionKey, until, linger, timeoutMs }),
      (result) => {
        start.endless -= endless;
        check(!(result instanceof Error), 'results', 'a write resolved with an error');
        if (until === 'result') checkResult(start, write, result);
        owe(start, [write]);
      },
      (error) => {
        start.endless -= endless;
        check(!endless || error.code !== 'BUFFER_TIMEOUT', 'writes', 'an endless wait timed out');
        if (until === 'result' && error instanceof RangeError)
          return checkResult(start, write, error);
        if (error.code === 'BUFFER_NO_RESULT' && write.mayLackResult) return owe(start, [write]);
        const mayBeHeld = write.isAwaited && error.code === 'BUFFER_CLOSED';
        if (error.code === 'BUFFER_ITEM_NOT_PROCESSED') owe(start, [write]);
        else if (!mayBeHeld) refuse(start, [write], error);
      },
    );
  },

  flush(start, { until, ...step }) {
    const { book, buffer, clock } = start;
    const scope = scopeOf(start.options, step);
    const writes = book.writes.filter(
      (write) => write.group === (scope.group ?? write.group) && book.isPending(write),
    );
    for (const write of writes) write.dueAt = Math.min(write.dueAt, clock.now());
    if (scope.group && buffer.stats().state === 'starting') start.groups.hasEarlyFlush = true;
    const attempts = until === 'attempted' ? 1 : 0;
    start.attempts += attempts;
    const end = ({ pending }) => {
      start.attempts -= attempts;
      if (pending > 0) return book.saw('attempted flush left items');
      const left = writes.find((write) => book.isPending(write));
      check(!left || start.isStopping, 'flush', `it ended before #${left?.id} had an outcome`);
    };
    start.follow(buffer.flush({ ...scope, until }), end, () => (start.attempts -= attempts));
  },

  clear(start, step) {
    const { book, buffer } = start;
    if (start.isStopping) return;
    const scope = scopeOf(start.options, step);
    const writes = buffer.clear(scope).flatMap((item) => book.writesOf(item));
    const stranger = writes.find(({ group }) => group !== (scope.group ?? group));
    check(!stranger, 'isolation', `the clear of another group took #${stranger?.id}`);
    if (scope.group && writes.length > 0) book.saw('group cleared');
    book.announce(writes);
    start.groups?.forgetLine();
  },

  pause(start) {
    start.buffer.pause();
    start.isPaused = !start.isStopping;
    start.groups?.forgetLine();
  },

  resume(start) {
    start.isPaused = false;
    start.buffer.resume();
  },

  latest({ book, buffer, options, isStopping }, step) {
    const key = keyAt(step.key % options.keys);
    const write = book.lastWriteOf(key);
    if (options.type !== 'map' || isStopping || write?.life !== book.life || !book.isPending(write))
      return;
    // A batch that has been given up may not have been announced yet.
    if (write.hasFailed) return;
    const id = `${buffer.latest(key)?.id}`.split('+').at(-1);
    checkSame(id, `${write.id}`, 'latest', 'the write that it shows');
    if (buffer.get(key) === undefined) book.saw('latest saw a value in flight');
  },

  update({ buffer, calls, options, isStopping }, { concurrency }) {
    if (options.pool || isStopping) return;
    calls.setLimit(concurrency);
    buffer.updateOptions({ concurrency });
  },

  redrive(start) {
    start.redrives++;
    for (const write of start.book.writes) if (write.wasParked) write.isRedriven = true;
    const end = () => start.redrives--;
    start.follow(start.buffer.redrive(), end, end);
  },

  clearDeadLetters(start) {
    const { book, buffer } = start;
    if (buffer.stats().state !== 'running') return;
    start.clears++;
    const end = () => start.clears--;
    start.follow(buffer.deadLetters(), (letters) => {
      book.announce(book.writesOfLetters(letters));
      start.follow(buffer.clearDeadLetters(), end, end);
    });
  },

  neighbour(start, step) {
    void start.shared.neighbour(step);
  },

  stop(start, { timeoutMs }) {
    start.isStopping = true;
    start.isPaused = false;
    start.follow(start.buffer.stop({ timeoutMs }), (result) => (start.stopped = result));
  },
};
