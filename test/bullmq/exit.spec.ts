import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { RetiringWorker } from '../../lib/bullmq/patches.js';
import {
  consumer,
  describeWithRedis,
  eventually,
  formCluster,
  launch,
  recorder,
  useRedis,
} from './support/harness.js';

const CLEAN = { code: 0, stderr: '' };

/** Stops a script that has a batch in hand and idle workers, after `mishap`. */
async function stopAfter(world, mishap, topology = 'single', ...more) {
  const child = launch(world, 'short-script.js', world.redis.url, 'both', topology, ...more);
  await once(child, 'message');
  await eventually(async () => (await world.admin.info('clients')).includes('blocked_clients:11'));
  await mishap();
  child.send('stop');
  return child.ended;
}

describeWithRedis('a process with a transport', () => {
  const world = useRedis();

  it('hands over its items and ends, if it only writes and never calls stop', async () => {
    expect(await launch(world, 'short-script.js', world.redis.url, 'producer').ended).toEqual(
      CLEAN,
    );
    const sink = recorder();
    consumer(world, { partitions: 12, processor: sink.processor });
    await eventually(() => expect(sink.items()).toEqual(['last words']));
  });

  it.each([
    ['is up', () => {}],
    ['was killed', () => world.redis.kill()],
    ['is frozen', () => world.redis.pause()],
  ])('ends after stop when Redis %s', async (_, mishap) => {
    expect(await stopAfter(world, mishap)).toEqual(CLEAN);
  });

  it('ends after stop in an outage long enough for BullMQ to wait to reconnect', async () => {
    // BullMQ gives up on a wait for jobs a second after its `drainDelay`, which is 1 s here.
    const outage = () => world.redis.kill().then(() => sleep(3000));
    expect(await stopAfter(world, outage, 'single', '1')).toEqual(CLEAN);
  });

  it("is not held by a closed worker's pause after a failed check for stalled jobs", async () => {
    const options = { connection: world.admin, autorun: false, stalledInterval: 3_600_000 };
    const worker = new RetiringWorker('views', async () => {}, options);
    world.later(() => worker.close(true));
    await worker.waitUntilReady();
    expect(await worker.checkConnectionError(async () => 'checked')).toBe('checked');

    const failed = once(worker, 'error');
    const ended = jest.fn();
    const refuse = () => Promise.reject(new Error('NOREPLICAS'));
    const pause = worker.checkConnectionError(refuse, 3_600_000).then(ended);
    await failed;
    await world.admin.ping();
    expect(ended).not.toHaveBeenCalled();

    // BullMQ's own loop, which ends only if no timer of it is left.
    worker.moveStalledJobsToWait = refuse;
    const checks = worker.stalledChecker(worker.stalledCheckerGeneration);
    await once(worker, 'error');
    await Promise.all([worker.close(true), pause, checks]);
  });

  it('ends after stop when Redis was never there', async () => {
    await world.redis.kill();
    const child = launch(world, 'short-script.js', world.redis.url, 'both');
    await once(child, 'message');
    child.send('stop');
    expect(await child.ended).toEqual(CLEAN);
  });
});

describeWithRedis('a process with a transport on Redis Cluster', () => {
  const world = useRedis({ cluster: true });

  it.each([
    ['is up', () => {}],
    ['was killed', () => world.redis.kill()],
  ])('ends after stop when the cluster %s', async (_, mishap) => {
    await formCluster(world);
    expect(await stopAfter(world, mishap, 'cluster')).toEqual(CLEAN);
  });
});
