import { QueueBuffer } from '../../lib/core/index.js';
import { systemClock } from '../../lib/flow/clock/system-clock.js';
import { levelJournal } from '../../lib/journal/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { deferred, useScratch } from './support/scratch.js';

const scratch = useScratch();

/** A paused Queue whose journal's syncs can be held up. */
async function open() {
  const clock = new FakeClock();
  const disk = { stall: undefined };
  const real = levelJournal({ directory: scratch.directory });
  const open = (host) => {
    const session = real.open({ ...host, clock: systemClock });
    const sync = session.sync.bind(session);
    disk.sync = sync;
    return Object.assign(session, { sync: () => Promise.resolve(disk.stall).then(sync) });
  };
  const journal = { codec: real.codec, open };
  const buffer = new QueueBuffer({
    journal,
    clock,
    logger: scratch.logger,
    deadlineMs: 100,
    processor() {},
  });
  scratch.cleanups.push(() => running(clock, buffer.stop({ timeoutMs: 0 })));
  buffer.pause();
  await running(clock, buffer.ready());
  return { buffer, clock, disk };
}

/** Lets the clock's deferred work run, and no time pass, until the disk has answered. */
async function running(clock, promise) {
  let isOver = false;
  const end = () => (isOver = true);
  promise.then(end, end);
  while (!isOver) await clock.advance(0).then(() => new Promise(setImmediate));
  return promise;
}

describe('a deadline, with a journal,', () => {
  it('says that an item was taken back only once a crash would not bring it back', async () => {
    const { buffer, clock, disk } = await open();
    buffer.push('kept');
    const write = buffer.pushAsync('late', { until: 'processed' }).catch((error) => error);
    await disk.sync();
    await clock.advance(100);
    expect(await write).toMatchObject({ code: 'BUFFER_TIMEOUT', maybeDelivered: false });
    scratch.crash();
    expect(await scratch.replay()).toEqual(['kept']);
  });

  it.each(['processed', 'durable'])('ends a wait until %s on a disk that stalls', async (until) => {
    const { buffer, clock, disk } = await open();
    const stall = deferred();
    disk.stall = stall.promise;
    const write = buffer.pushAsync('late', { until }).catch((error) => error);
    await clock.advance(1100);
    stall.resolve();
    expect(await write).toMatchObject({ code: 'BUFFER_TIMEOUT', maybeDelivered: true });
    expect(buffer.stats()).toMatchObject({ size: 0, removed: 1 });
  });

  it('does not call an item durable that it has just taken back', async () => {
    const { buffer, clock, disk } = await open();
    const stall = deferred();
    disk.stall = stall.promise;
    const write = buffer.pushAsync('late', { until: 'durable' }).catch((error) => error);
    await clock.advance(100);
    stall.resolve();
    expect(await write).toMatchObject({ code: 'BUFFER_TIMEOUT', maybeDelivered: false });
  });

  it('leaves an item alone once it is durable', async () => {
    const { buffer, clock } = await open();
    await buffer.pushAsync('safe', { until: 'durable' });
    await clock.advance(2000);
    expect(buffer.dump()).toEqual(['safe']);
  });
});
