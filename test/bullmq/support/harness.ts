import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Queue } from 'bullmq';
import { Redis } from 'ioredis';
import { bullmqTransport } from '../../../lib/bullmq/index.js';
import { MapBuffer, QueueBuffer } from '../../../lib/core/index.js';
import { systemClock } from '../../../lib/flow/clock/system-clock.js';
import { describeWith } from '../../support/describe-with.js';
import { findRedis, INSTALL_REDIS, startRedis } from '../../support/redis.js';

export const describeWithRedis = describeWith('redis-server', findRedis(), INSTALL_REDIS);

/** Short enough that a test sees a lock run out. */
export const SHORT_LOCK = { lockDuration: 1000, stalledInterval: 200 };

/** Real time at four times its speed, for what the transport does only after seconds. */
export const hastyClock = {
  now: () => systemClock.now() * 4,
  setTimer: (callback, delayMs) => systemClock.setTimer(callback, delayMs / 4),
  defer: (callback) => systemClock.defer(callback),
};

/** Repeats `check` until it neither throws nor returns false. */
export async function eventually(check, timeoutMs = 25_000) {
  const end = performance.now() + timeoutMs;
  for (;;) {
    try {
      if ((await check()) === false) throw new Error(`Still false: ${check}`);
      return;
    } catch (error) {
      if (performance.now() > end) throw error;
      await delay(20);
    }
  }
}

export const range = (count, from = 0) => Array.from({ length: count }, (_, n) => from + n);

export const untilAbort = (signal) =>
  new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));

/** A promise that the test resolves. */
export function latch() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}

/**
 * Gives each test of a suite a Redis, a client to look into it, a log, and `later` for clean-up.
 * The server is the test's own, so that it may kill it.
 */
export function useRedis(options?) {
  let cleanups;
  const world = {
    redis: undefined,
    admin: undefined,
    logs: [],
    logger: { warn: (line) => world.logs.push(line), error: (line) => world.logs.push(line) },
    later: (cleanup) => void cleanups.push(cleanup),
    logged: (pattern) => eventually(() => expect(world.logs.join('\n')).toMatch(pattern)),
    keys: async (pattern = '*') => (await world.admin.keys(pattern)).sort(),
    /** BullMQ's own view of a partition of the buffer 'views'. */
    queue(partition = 0) {
      const connection = world.admin;
      const queue = new Queue(`{views}-${partition}`, { connection, prefix: 'buffer' });
      world.later(() => queue.close());
      return queue.on('error', () => undefined);
    },
    /** Adds a job as another release would have. */
    addJob: (data, jobId = randomUUID()) =>
      world.queue().add('batch', data, { jobId, removeOnComplete: true }),
  };
  beforeEach(async () => {
    cleanups = [];
    world.logs = [];
    world.redis = await startRedis(options);
    world.admin = adminOf(world.redis);
  });
  afterEach(async () => {
    try {
      for (const cleanup of cleanups.reverse()) await cleanup();
    } finally {
      world.admin?.disconnect();
      await world.redis.stop();
    }
  });
  return world;
}

function adminOf({ url }) {
  const admin = new Redis(url, { maxRetriesPerRequest: null, disconnectTimeout: 0 });
  return admin.on('error', () => undefined);
}

/** Another server for this test, with a client as its `admin`. */
export async function anotherRedis(world, options?) {
  const server = await startRedis(options);
  const admin = adminOf(server);
  world.later(() => (admin.disconnect(), server.stop()));
  return { ...server, admin };
}

/** A replica of the test's Redis that has caught up with it. */
export async function replicaOf(world) {
  await world.admin.config('SET', 'repl-diskless-sync-delay', 0);
  const args = ['--replicaof', '127.0.0.1', world.redis.port];
  const replica = await anotherRedis(world, { args });
  await eventually(async () => (await replica.admin.info()).includes('master_link_status:up'));
  await caughtUp(world);
  return replica;
}

/** Resolves when a replica has all that the test's Redis has. */
export async function caughtUp({ admin }) {
  await admin.set('mark', 1);
  await eventually(async () => (await admin.wait(1, 100)) === 1);
}

/**
 * Starts an instance of the buffer 'views' in this process, with one partition and no timer unless
 * the options say otherwise. `via` holds options of the transport.
 */
export function instance(world, { kind = QueueBuffer, via = {}, ...options } = {}) {
  const buffer = new kind({
    name: 'views',
    partitions: 1,
    processingIntervalMs: Infinity,
    logger: world.logger,
    transport: bullmqTransport({ connection: world.redis.url, ...via }),
    ...options,
  });
  world.later(() => buffer.stop({ timeoutMs: 200 }));
  return buffer;
}

export const producer = (world, options = {}) =>
  instance(world, { ...options, via: { role: 'producer', ...options.via } });

export const consumer = (world, options) =>
  instance(world, { ...options, via: { role: 'consumer', ...options.via } });

/** A processor that notes its calls, and then does what `act` does. */
export function recorder(act?) {
  const calls = [];
  const processor = (batch, context) => {
    calls.push({ batch: [...batch], ...context, signal: context.signal });
    return act?.(batch, context);
  };
  return { calls, processor, items: () => calls.flatMap((call) => call.batch) };
}

/** Writes each list as a batch of its own, and resolves when Redis has them all. */
export async function send(buffer, ...batches) {
  await buffer.ready();
  for (const batch of batches) {
    if (buffer instanceof MapBuffer) buffer.putAll(batch);
    else buffer.pushAll(batch);
    await buffer.flush();
  }
}

/** Resolves when partition 0 has no job left. */
export function drained(world) {
  const queue = world.queue();
  return eventually(async () => (await queue.getJobCountByTypes('waiting', 'active')) === 0);
}

/** Gives the test's cluster-enabled Redis every slot, which makes it a cluster of one. */
export async function formCluster({ admin }) {
  await admin.cluster('ADDSLOTS', ...range(16384));
  await eventually(async () => (await admin.cluster('INFO')).includes('cluster_state:ok'));
}

/** A folder that is removed after the test. */
export async function scratch(world) {
  const directory = await mkdtemp(join(tmpdir(), 'buffer-transport-'));
  world.later(() => rm(directory, { recursive: true, force: true }));
  return directory;
}

/** Runs a script of this folder on the built package, and kills it after the test at the latest. */
export function launch(world, script, ...args) {
  const child = fork(join(__dirname, script), args, { stdio: ['ignore', 'ignore', 'pipe', 'ipc'] });
  let stderr = '';
  child.stderr.on('data', (chunk) => (stderr += chunk));
  const ended = new Promise((resolve) => {
    child.on('close', (code, signal) => resolve({ code: code ?? signal, stderr }));
  });
  world.later(() => (child.kill('SIGKILL'), ended));
  return Object.assign(child, { ended });
}

/** An instance whose processor fails each batch until `sink.isUp` is set. */
export function failing(world, options = {}) {
  const sink = {
    isUp: false,
    delivered: [],
    ...recorder((batch) => {
      if (!sink.isUp) throw Object.assign(new RangeError('too big'), { code: '22003' });
      sink.delivered.push(...batch);
    }),
  };
  const retry = { attempts: 1 };
  return { sink, buffer: instance(world, { processor: sink.processor, retry, ...options }) };
}
