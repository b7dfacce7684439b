import { Cron, ScheduleModule, SchedulerRegistry } from '@nestjs/schedule';
import { getBufferToken, PartitionedBufferModule } from '../../lib/index.js';
import { boot, bootWith, logs, recorderOf } from './support.js';

const hourly = { name: 'report', processingIntervalMs: Infinity, flushOn: { cron: '0 * * * *' } };
const Recorder = recorderOf(hourly);
const MINUTE_MS = 60_000;

beforeEach(() => {
  jest.useFakeTimers({ now: new Date(2030, 0, 1, 9, 30), doNotFake: ['nextTick', 'setImmediate'] });
});
afterEach(() => jest.useRealTimers());

describe('flushOn.cron', () => {
  it('runs the buffer when it comes due, with no ScheduleModule', async () => {
    const app = await bootWith([hourly], [Recorder]);
    const buffer = app.get(getBufferToken(hourly));
    buffer.push(1);

    await jest.advanceTimersByTimeAsync(29 * MINUTE_MS);
    expect(buffer.size()).toBe(1);
    await jest.advanceTimersByTimeAsync(2 * MINUTE_MS);
    expect(app.get(Recorder).contexts).toMatchObject([{ trigger: 'cron', size: 1 }]);

    await app.close();
    expect(jest.getTimerCount()).toBe(0);
  });

  it("is listed in the app's SchedulerRegistry, and leaves the app's own jobs alone", async () => {
    class Chores {
      runs = 0;
      @Cron('0 * * * *', { name: 'chores' }) run() {
        this.runs += 1;
      }
    }
    const app = await boot({
      imports: [ScheduleModule.forRoot(), PartitionedBufferModule.forRoot({ buffers: [hourly] })],
      providers: [Recorder, Chores],
    });
    const jobs = app.get(SchedulerRegistry).getCronJobs();
    expect([...jobs.keys()].sort()).toEqual(['chores', 'partitioned-buffer:report']);

    app.get(getBufferToken(hourly)).push(1);
    await jest.advanceTimersByTimeAsync(31 * MINUTE_MS);
    expect([app.get(Chores).runs, app.get(Recorder).items]).toEqual([1, [1]]);

    app.get(SchedulerRegistry).deleteCronJob('partitioned-buffer:report');
    await app.close();
    expect(logs.error).toEqual([]);
  });

  it.each(['hourly', '61 * * * *', '0 0 30 2 *', '', 5])('refuses %p at boot', async (cron) => {
    await expect(bootWith([{ ...hourly, flushOn: { cron } }], [Recorder])).rejects.toMatchObject({
      code: 'BUFFER_INVALID_OPTIONS',
      message: expect.stringContaining('Buffer "report": flushOn.cron must be'),
    });
  });
});
