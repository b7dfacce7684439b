import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { describeWithPostgres, useSite, view, viewsOf } from './support.js';

describeWithPostgres('POST /events', () => {
  const site = useSite();
  let sample;
  beforeAll(async () => (sample = await site.start()));

  const pagesOf = async (user) =>
    (await site.rows('SELECT page FROM events WHERE user_id = $1 ORDER BY id', [user])).flat();

  it('shows both health indicators', async () => {
    expect(await sample.send('/health')).toMatchObject({
      status: 200,
      body: { status: 'ok', info: { buffers: { status: 'up' }, backlog: { status: 'up' } } },
    });
  });

  it('stores one event or an array, in order for each user', async () => {
    const one = await sample.post(view('ann', '/1'));
    const many = await sample.post([view('ann', '/2'), view('ann', '/3')]);
    await sample.drained();

    expect(one).toMatchObject({ status: 202, body: { accepted: 1 } });
    expect(many).toMatchObject({ status: 202, body: { accepted: 2 } });
    expect(await pagesOf('ann')).toEqual(['/1', '/2', '/3']);
  });

  it('keeps the latest page when an older event comes later, in that batch or the next', async () => {
    await sample.post([view('bob', '/newest', 9), view('bob', '/older', 5)]);
    await sample.drained();
    await sample.post(view('bob', '/late', 7));
    await sample.drained();

    expect(await site.value(`SELECT page FROM latest_pages WHERE user_id = 'bob'`)).toBe('/newest');
  });

  it('adds up the views of a page over batches', async () => {
    for (const count of [30, 12]) {
      await sample.post(viewsOf(count, (n) => view(`reader-${n}`, '/popular')));
      await sample.drained();
    }

    expect(await site.value(`SELECT views::int FROM page_totals WHERE page = '/popular'`)).toBe(42);
  });

  it('stores text as it is, whatever it means in SQL or an array literal', async () => {
    const pages = [`'); DROP TABLE events; --`, '{"a",b}\\', 'NULL', '/naïve/日本/😀'];
    await sample.post(pages.map((page) => view("o'brien", page)));
    await sample.drained();

    expect(await pagesOf("o'brien")).toEqual(pages);
  });

  it('reads each spelling of a time as the same instant', async () => {
    const times = [
      ...['2025-01-31T09:30:00Z', '2025-01-31t09:30:00.000000z', ' 2025-01-31 09:30Z '],
      ...['2025-01-31T15:00:00+05:30', '2025-01-31 04:30:00 -0500', '2025-01-31 11:30:00+02'],
      1738315800000,
    ];
    await sample.post(times.map((at) => ({ user: 'clock', page: '/', at })));
    await sample.drained();

    const stored = await site.rows(`SELECT at FROM events WHERE user_id = 'clock'`);
    expect(stored.map(([at]) => at.getTime())).toEqual(times.map(() => 1738315800000));
  });

  it("reads a body with a byte-order mark, curl's default type or a declared charset", async () => {
    const body = (page) => JSON.stringify(view(' zoë ', page));
    await sample.postRaw(`\uFEFF${body('/bom')}`);
    await sample.postRaw(body('/curl'), 'application/x-www-form-urlencoded');
    await sample.postRaw(Buffer.from(body('/wide'), 'utf16le'), 'text/json; charset=utf-16le');
    await sample.drained();

    expect(await pagesOf('zoë')).toEqual(['/bom', '/curl', '/wide']);
  });

  const good = view('eve', '/');
  const after = (change) => JSON.stringify([good, { ...good, ...change }]);
  it.each([
    ['broken JSON', '{"user":', 'JSON'],
    ['no body', '', 'The body is empty'],
    ['a blank body', '\uFEFF \r\n', 'The body is empty'],
    ['an empty object', '{}', 'body.user must be a string'],
    ['an event that is no object', JSON.stringify([good, null]), 'body[1] must be an object'],
    ['deep nesting', '['.repeat(50_000) + ']'.repeat(50_000), 'body[0] must be an object'],
    ['a missing user', after({ user: undefined }), 'body[1].user must be a string'],
    ['a blank page', after({ page: ' ' }), 'body[1].page must be a string that is not blank'],
    ['a NUL', after({ page: '/a\0b' }), 'body[1].page must hold no NUL'],
    ['a lone surrogate', after({ user: '\uD83D' }), 'no lone surrogate'],
    ['a time with no zone', after({ at: '2025-01-31T09:30:00' }), 'a time with a zone'],
    ['a local date', after({ at: '01/02/2025' }), 'a time with a zone'],
    ['30 February', after({ at: '2025-02-30T00:00:00Z' }), 'a time that exists'],
    ['a thirteenth month', after({ at: '2025-13-01T00:00:00Z' }), 'a time that exists'],
    ['a time in seconds', after({ at: 1738315800 }), 'in milliseconds'],
    ['Latin-1', Buffer.from(after({ user: 'zoë' }), 'latin1'), 'UTF-8'],
    ['undeclared UTF-16', Buffer.from(after({}), 'utf16le'), 'UTF-8'],
  ])('answers %s with 400 and the reason, and takes nothing', async (_, body, reason) => {
    const written = async () => (await sample.stats()).map((stats) => stats.written);
    const before = await written();

    const response = await sample.postRaw(body);

    expect(response.status).toBe(400);
    expect(response.body.message).toContain(reason);
    expect(await written()).toEqual(before);
  });

  it('says that the body is empty when a request has not even a length', async () => {
    const socket = connect(Number(new URL(sample.url).port), '127.0.0.1');
    socket.write('POST /events HTTP/1.1\r\nHost: sample\r\nConnection: close\r\n\r\n');
    expect(await text(socket)).toMatch(/^HTTP\/1.1 400 .*The body is empty/s);
  });

  it('dead-letters alone an event that PostgreSQL refuses', async () => {
    const tooLong = `/${'x'.repeat(500)}`;
    const pages = viewsOf(200, (n) => (n === 77 ? tooLong : `/long/${n}`));
    expect((await sample.post(pages.map((page, n) => view('cy', page, n)))).status).toBe(202);
    await sample.drained();

    expect(await pagesOf('cy')).toEqual(pages.filter((page) => page !== tooLong));
    expect(await site.value(`SELECT sum(views)::int FROM page_totals WHERE page ~ 'long'`)).toBe(
      199,
    );
    expect((await sample.send('/live')).body.deadLetters).toMatchObject([
      { item: { page: tooLong }, reason: 'nonRetryable', error: expect.stringContaining('check') },
    ]);
    expect((await sample.send('/health')).body.details.buffers.status).toBe('degraded');
  });

  it('stores what it holds at SIGTERM, before it closes the database', async () => {
    await sample.post(viewsOf(50, (n) => view('last', `/${n}`)));
    await sample.kill('SIGTERM');

    expect(await pagesOf('last')).toHaveLength(50);
  });
});
