import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { fasterThan, within } from '../support/goals.mjs';
import {
  BATCH,
  eventAt,
  eventContender,
  inOrder,
  keys,
  laneOf,
  quiet,
  recordAt,
} from '../support/workload.mjs';

export const ONE_PARTITION = { partitions: 1, flushOn: { size: BATCH } };
export const BY_USER = {
  partitions: 8,
  partitionKey: (event) => event.user,
  flushOn: { size: BATCH },
};

export const ours = (options, itemAt = eventAt) =>
  eventContender((processor) => {
    const buffer = new QueueBuffer({ ...options, logger: quiet, processor });
    return { write: (n) => buffer.push(itemAt(n)), close: () => buffer.stop() };
  });

export const floor = (itemAt) =>
  eventContender((take) => {
    const sink = inOrder(take);
    let events = [];
    return {
      write(n) {
        if (events.push(itemAt(n)) < BATCH) return;
        sink.send(events);
        events = [];
      },
      close: () => (sink.send(events), sink.done()),
    };
  });

const keyedFloor = eventContender((take) => {
  const sinks = Array.from({ length: 8 }, () => inOrder(take));
  const lanes = sinks.map(() => []);
  return {
    write(n) {
      const event = eventAt(n);
      const lane = laneOf(event.user);
      if (lanes[lane].push(event) < BATCH) return;
      sinks[lane].send(lanes[lane]);
      lanes[lane] = [];
    },
    close: () => Promise.all(sinks.map((sink, lane) => (sink.send(lanes[lane]), sink.done()))),
  };
});

const rxjs = (size, groupOf, itemAt = eventAt) =>
  eventContender(async (take) => {
    const { Subject, bufferTime, concatMap, groupBy, lastValueFrom, mergeMap } =
      await import('rxjs');
    const batched = (events) => events.pipe(bufferTime(5000, null, size), concatMap(take));
    const subject = new Subject();
    const done = lastValueFrom(
      groupOf ? subject.pipe(groupBy(groupOf), mergeMap(batched)) : batched(subject),
    );
    return { write: (n) => subject.next(itemAt(n)), close: () => (subject.complete(), done) };
  });

const cargo = eventContender(async (take) => {
  const { default: async } = await import('async');
  const queue = async.cargo(take, BATCH);
  // With a callback, push makes no promise.
  const ignore = () => {};
  return {
    write: (n) => queue.push(recordAt(n), ignore),
    close: () => queue.idle() || queue.drain(),
  };
});

const bottleneck = eventContender(async (take) => {
  const { default: Bottleneck } = await import('bottleneck');
  const sink = inOrder(take);
  const batcher = new Bottleneck.Batcher({ maxSize: BATCH, maxTime: 5000 });
  let last;
  batcher.on('batch', sink.send);
  return { write: (n) => (last = batcher.add(recordAt(n))), close: () => last.then(sink.done) };
});

const dataLoader = eventContender(async (take) => {
  const { default: DataLoader } = await import('dataloader');
  const options = { maxBatchSize: BATCH, cache: false };
  const loader = new DataLoader((events) => take(events).then(() => events), options);
  let last;
  return { write: (n) => (last = loader.load(recordAt(n))), close: () => last };
});

const GROUPS = 1000;
const GROUP_BATCH = 100;
const userOf = (event) => event.user;
const groupedEventAt = (n) => ({ user: keys[n % GROUPS], page: '/pricing', at: n });

const grouped = eventContender((processor) => {
  const flushOn = { size: GROUP_BATCH };
  const buffer = new QueueBuffer({ groupBy: userOf, flushOn, processor });
  return { write: (n) => buffer.push(groupedEventAt(n)), close: () => buffer.stop() };
});

const peers = {
  RxJS: rxjs(BATCH, undefined, recordAt),
  'async.cargo': cargo,
  Bottleneck: bottleneck,
  DataLoader: dataLoader,
};

export default [
  {
    id: 'queue',
    title: 'Queue push, 1 partition',
    charted: true,
    count: 2_000_000,
    contenders: { ours: ours(ONE_PARTITION, recordAt), 'a bare array': floor(recordAt), ...peers },
    goals: [fasterThan(Object.keys(peers), 3), within(1.2, 'a bare array')],
  },
  {
    id: 'queue-keyed',
    title: 'Queue push, string key, 8 partitions',
    charted: true,
    count: 2_000_000,
    contenders: {
      ours: ours(BY_USER),
      'bare arrays': keyedFloor,
      RxJS: rxjs(BATCH, (event) => laneOf(event.user)),
    },
    goals: [fasterThan(['RxJS'], 2.5), within(1.5, 'bare arrays')],
  },
  {
    id: 'queue-groups',
    title: 'Queue push, 1,000 groups, batches of 100',
    count: 2_000_000,
    contenders: { ours: grouped, RxJS: rxjs(GROUP_BATCH, userOf, groupedEventAt) },
    goals: [fasterThan(['RxJS'], 2)],
  },
  {
    id: 'queue-defaults',
    title: 'Queue push, every option at its default',
    count: 2_000_000,
    contenders: { ours: ours({}), RxJS: rxjs(10) },
    goals: [fasterThan(['RxJS'], 1)],
  },
];
