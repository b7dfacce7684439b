import { findChromium, INSTALL_CHROMIUM, launchChromium } from '../../sample/demo/browser.js';
import { describeWith } from '../support/describe-with.js';
import { describeWithPostgres, eventually, useSite, view } from './support.js';

describeWithPostgres("the sample's live page", () => {
  describeWith(
    'Chromium',
    findChromium(),
    INSTALL_CHROMIUM,
  )('in a browser', () => {
    const site = useSite();
    let browser;
    let page;
    let dashboard;
    beforeAll(async () => (browser = await launchChromium()));
    afterAll(() => browser?.close());
    afterEach(() => Promise.all([page?.close(), site.killAll()]));

    async function open(settings) {
      const sample = await site.start(settings);
      await site.rows('TRUNCATE events');
      page = await browser.newPage();
      page.setDefaultTimeout(60_000);
      await page.goto(sample.url);
      dashboard = page.frameLocator('iframe');
      await shows('#overall', '4 buffers healthy');
      return sample;
    }
    const press = async (name) => {
      await page.getByRole('button', { name }).click();
      await page.getByRole('button', { name, pressed: true }).waitFor();
    };
    const shows = (selector, pattern) =>
      eventually(async () =>
        expect(await dashboard.locator(selector).textContent()).toMatch(pattern),
      );

    it('shows traffic, retries, backpressure and a recovery that loses nothing', async () => {
      const sample = await open({ DEMO_MODE: '1', CAPACITY: '4000' });

      await press('Start');
      await shows('.legend .processed', /^[1-9]/);

      await press('Broken');
      await shows('.health', /is retrying in 4 partitions.*The sink is broken/);
      await eventually(async () => expect(await page.textContent('#refused')).toMatch(/^[1-9]/));

      await press('Stop');
      await press('Healthy');
      await sample.drained();
      const rows = (await site.value('SELECT count(*)::int FROM events')).toLocaleString('en-US');
      await shows('.card-ledger', new RegExp(`Processed${rows}Merged.*Written${rows}$`));
    });

    it('slows the sink, sends a bad event, and drains at shutdown past a broken sink', async () => {
      const sample = await open({ DEMO_MODE: '1' });
      await press('Slow');
      const sentAt = performance.now();

      await page.getByRole('button', { name: 'Send a bad event' }).click();

      await shows('.card-dead', /violates check constraint.*crawler/);
      // Two seconds in the sink for each call.
      expect(performance.now() - sentAt).toBeGreaterThan(2900);
      await dashboard.getByRole('button', { name: 'Redrive' }).click();
      await shows('.toast', 'Wrote 1 dead letter');

      await press('Broken');
      await sample.post(view('ann', '/'));
      await sample.kill('SIGTERM');
      expect(await site.rows(`SELECT user_id FROM events WHERE user_id !~ 'guest'`)).toEqual([
        ['ann'],
      ]);
    });

    it('has no buttons outside demo mode', async () => {
      const sample = await open({});

      await page.waitForSelector('#hint');
      expect(await page.getByRole('button').count()).toBe(0);
      expect(await dashboard.getByRole('button').count()).toBe(0);
      for (const path of ['/demo/sink/broken', '/demo/traffic/on']) {
        expect((await sample.send(path, { method: 'PUT' })).status).toBe(404);
      }
    });
  });
});
