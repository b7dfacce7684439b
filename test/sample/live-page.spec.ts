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
    let requests;
    let errors;
    beforeAll(async () => (browser = await launchChromium()));
    afterAll(() => browser?.close());
    afterEach(() => Promise.all([page?.close(), site.killAll()]));

    async function open(settings) {
      const sample = await site.start(settings);
      await site.rows('TRUNCATE events');
      [requests, errors] = [[], []];
      page = await browser.newPage();
      page.setDefaultTimeout(60_000);
      page.on('request', (request) => requests.push(request.url()));
      page.on('pageerror', (error) => errors.push(error.message));
      await page.goto(sample.url);
      await shows('#health-status', 'up');
      return sample;
    }
    const press = async (name) => {
      await page.getByRole('button', { name }).click();
      await page.getByRole('button', { name, pressed: true }).waitFor();
    };
    const shows = (selector, pattern) =>
      eventually(async () => expect(await page.textContent(selector)).toMatch(pattern));
    const ledger = (column) => `#ledger tbody tr:first-child td:nth-child(${column})`;
    const [WRITTEN, PROCESSED, BALANCED, RETRIES] = [2, 5, 10, 12].map(ledger);
    const NOT_ZERO = /^[1-9]/;

    it('shows traffic, retries, backpressure and a recovery that loses nothing', async () => {
      const sample = await open({ DEMO_MODE: '1', CAPACITY: '4000' });

      await press('Start');
      await shows('#rate-processed', NOT_ZERO);
      expect(await page.getAttribute('#line-processed', 'points')).toMatch(
        /^([\d.]+,[\d.]+ ?){2,}$/,
      );

      await press('Broken');
      await shows(RETRIES, NOT_ZERO);
      await shows('#capacity b', /^(3,[789]\d\d|4,000) of 4,000$/);
      await shows('#refused', NOT_ZERO);
      await shows('#health-status', 'down');
      expect(await page.locator('#partitions b').allTextContents()).toEqual(
        Array(4).fill(expect.stringMatching(NOT_ZERO)),
      );

      await press('Stop');
      await press('Healthy');
      await sample.drained();
      const rows = await site.value('SELECT count(*)::int FROM events');
      await shows(PROCESSED, new RegExp(`^${rows.toLocaleString('en-US')}$`));
      await shows('#health-status', 'up');
      expect(await page.textContent(WRITTEN)).toBe(await page.textContent(PROCESSED));
      expect(await page.textContent(BALANCED)).toBe('✓');
      expect(requests.filter((url) => !url.startsWith(`${sample.url}/`))).toEqual([]);
      expect(errors).toEqual([]);
    });

    it('slows the sink, sends a bad event, and drains at shutdown past a broken sink', async () => {
      const sample = await open({ DEMO_MODE: '1' });
      await press('Slow');
      const sentAt = performance.now();

      await page.getByRole('button', { name: 'Send a bad event' }).click();

      await shows('#letters tbody', /crawler.*violates check constraint/);
      // A second in the buffer, then two in the sink.
      expect(performance.now() - sentAt).toBeGreaterThan(2900);
      await shows('#health-status', 'degraded');

      await press('Broken');
      await sample.post(view('ann', '/'));
      await sample.kill('SIGTERM');
      expect(await site.rows('SELECT user_id FROM events')).toEqual([['ann']]);
      await shows('#health-status', 'offline');
    });

    it("shows users' text as text, and has no controls outside demo mode", async () => {
      const sample = await open({});
      const markup = '<img src="x"><b>bold</b>';

      await sample.post(view(markup, markup.repeat(30)));

      await shows('#letters tbody', markup + markup);
      expect(await page.locator('#letters td *').count()).toBe(0);
      expect(await page.getByRole('button').count()).toBe(0);
      expect(await page.isVisible('#hint')).toBe(true);
      for (const path of ['/demo/sink/broken', '/demo/traffic/on']) {
        expect((await sample.send(path, { method: 'PUT' })).status).toBe(404);
      }
    });
  });
});
