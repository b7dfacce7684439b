import { describeWithPostgres, eventually, useSite, view, viewsOf } from './support.js';

describeWithPostgres('the sample when it is full', () => {
  const site = useSite();
  let sample;
  beforeAll(async () => (sample = await site.start({ CAPACITY: '10' })));

  it.each([
    ['events', 0],
    ['latest_pages', 1],
    ['page_totals', 2],
  ])('takes no part of a request while only the buffer for %s lacks room', async (table, full) => {
    await site.rows('TRUNCATE events, latest_pages, page_totals');
    const mend = await site.hide(table);
    // The Map remembers the versions that it has delivered, so each case has users of its own.
    await sample.post(viewsOf(9, (n) => view(`user-${full}-${n}`, `/${n}`)));
    await eventually(async () => {
      const held = (await sample.stats()).map(({ size, inFlight }) => size + inFlight);
      expect(held).toEqual([0, 0, 0].with(full, 9));
    });
    const request = [view(`one-${full}`, '/one'), view(`two-${full}`, '/two')];

    const refused = await sample.post(request);

    expect(refused).toMatchObject({ status: 503, body: { code: 'BUFFER_FULL' } });
    expect(refused.headers.get('retry-after')).toBe('1');

    await mend();
    await sample.drained();
    const stored = `SELECT (SELECT count(*)::int FROM events), (SELECT count(*)::int FROM latest_pages),
                           (SELECT sum(views)::int FROM page_totals)`;
    expect(await site.rows(stored)).toEqual([[9, 9, 9]]);
    expect((await sample.post(request)).status).toBe(202);
    await sample.drained();
    expect(await site.rows(stored)).toEqual([[11, 11, 11]]);
  });

  it('is unhealthy until the backlog has gone', async () => {
    const mend = await site.hide('events');
    await sample.post(viewsOf(10, (n) => view('ann', '/', n)));

    expect(await sample.send('/health')).toMatchObject({
      status: 503,
      body: { error: { buffers: { status: 'down' }, backlog: { status: 'down' } } },
    });
    expect((await sample.send('/health/ready')).status).toBe(503);
    await mend();
    await sample.drained();
    expect((await sample.send('/health')).status).toBe(200);
    expect((await sample.send('/health/ready')).status).toBe(200);
  });

  it('answers 413 to a request that no retry would fit', async () => {
    expect(await sample.post(viewsOf(11, (n) => view('ann', '/', n)))).toMatchObject({
      status: 413,
      body: { message: 'Send at most 10 events in one request.' },
    });
  });
});
