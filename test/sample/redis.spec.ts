import { describeWith } from '../support/describe-with.js';
import { findRedis, INSTALL_REDIS, startRedis } from '../support/redis.js';
import { describeWithPostgres, eventually, useSite, view, viewsOf } from './support.js';

describeWithPostgres('the sample with REDIS_URL', () => {
  describeWith(
    'redis-server',
    findRedis(),
    INSTALL_REDIS,
  )('on two instances', () => {
    const site = useSite();
    let redis;
    beforeAll(async () => (redis = await startRedis()));
    afterAll(() => redis?.stop());

    it('stores on one what the other took before it was killed', async () => {
      const start = () => site.start({ REDIS_URL: redis.url });
      const [first, second] = await Promise.all([start(), start()]);
      const mends = await Promise.all(['events', 'latest_pages', 'page_totals'].map(site.hide));

      await first.post(viewsOf(300, (n) => view(`user-${n % 30}`, `/${n % 3}`, n)));
      await first.drained();
      await first.kill('SIGKILL');
      for (const mend of mends) await mend();

      await eventually(async () => {
        expect(await site.value('SELECT count(*)::int FROM events')).toBe(300);
        expect(await site.value('SELECT count(*)::int FROM latest_pages')).toBe(30);
        expect(await site.rows('SELECT views::int FROM page_totals')).toEqual([
          [100],
          [100],
          [100],
        ]);
      }, 150_000);
      expect(await second.stats()).toMatchObject(viewsOf(3, () => ({ written: 0 })));
    });
  });
});
