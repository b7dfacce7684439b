import { check } from '../model/check.js';

const METHODS = { queue: 'push', map: 'put', counter: 'increment' };
const REFUSALS = ['FULL', 'CLOSED', 'TIMEOUT', 'ITEM_TOO_LARGE'].map((code) => `BUFFER_${code}`);

function callOf({ type, merge }, { key, value, id }, isNewer) {
  if (type === 'queue') return { method: 'push', args: [value] };
  if (type === 'map' && isNewer && !merge) return { method: 'putNewer', args: [key, value, id] };
  return { method: METHODS[type], args: [key, value] };
}

/** From now on the buffer owes these writes: through a crash too, once the journal has synced. */
function owe({ journal }, writes) {
  for (const write of writes) Object.assign(write, { isOwed: true, changes: journal?.changes });
}

function refuse(writes, error) {
  check(REFUSALS.includes(error.code), 'writes', `a write failed with ${error}`);
  for (const write of writes) write.isRefused = true;
}

function writeNow(start, writes, partitionKey, call) {
  const { routing, partitions, journal } = start.options;
  for (const write of writes) {
    const route = partitionKey ?? { key: write.key, constant: 'all' }[routing];
    // A Queue's writes with equal `order` must arrive in turn.
    write.order = partitions === 1 && !journal ? 'one' : JSON.stringify(route);
  }
  try {
    call();
  } catch (error) {
    return refuse(writes, error);
  }
  owe(start, writes);
}

/** What a user does to a buffer. */
export const steps = {
  write(start, { partitionKey, ...step }) {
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

  writeAsync(start, { partitionKey, until, ...step }) {
    const write = start.book.add(step);
    if (write === undefined) return;
    const { method, args } = callOf(start.options, write, step.isNewer);
    write.isAwaited = until === 'processed';
    start.follow(
      start.buffer[`${method}Async`](...args, { partitionKey, until }),
      () => owe(start, [write]),
      (error) => {
        const mayBeHeld = write.isAwaited && error.code === 'BUFFER_CLOSED';
        if (error.code === 'BUFFER_ITEM_NOT_PROCESSED') owe(start, [write]);
        else if (!mayBeHeld) refuse([write], error);
      },
    );
  },

  flush(start) {
    start.follow(start.buffer.flush());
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
    start.follow(start.buffer.stop({ timeoutMs }), (result) => (start.stopped = result));
  },
};
