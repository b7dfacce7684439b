import { once } from 'node:events';
import { get } from 'node:http';
import { describeWithPostgres, eventually, useSite, view, viewsOf } from './support.js';

describeWithPostgres('GET /events/recent', () => {
  const site = useSite();
  let sample;
  beforeAll(async () => (sample = await site.start()));

  async function watch(lastId) {
    const headers = lastId ? { 'Last-Event-ID': lastId } : {};
    const [response] = await once(get(`${sample.url}/events/recent`, { headers }), 'response');
    let text = '';
    response.on('data', (chunk) => (text += chunk)).on('error', () => undefined);
    const fields = (block) => block.split('\n').map((line) => line.split(/: (.*)/, 2));
    const messages = () =>
      text
        .split('\n\n')
        .slice(0, -1)
        .map((block) => Object.fromEntries(fields(block)));
    const first = (count) =>
      eventually(() => {
        expect(messages().length).toBeGreaterThanOrEqual(count);
        return messages().slice(0, count);
      });
    return { response, first };
  }
  const pagesOf = (messages) => messages.map(({ data }) => JSON.parse(data).page);

  it('sends what is recent, then what comes, and resumes after Last-Event-ID', async () => {
    await sample.post([view('ann', '/a'), view('ann', '/b\n\ndata: x')]);
    const stream = await watch();
    await sample.post(view('ann', '/c'));
    const messages = await stream.first(3);

    expect(stream.response.headers['content-type']).toContain('text/event-stream');
    expect(pagesOf(messages)).toEqual(['/a', '/b\n\ndata: x', '/c']);
    expect(await (await watch(messages[0].id)).first(2)).toEqual(messages.slice(1));
  });

  it("tells of a gap, and starts from the oldest event, for an id that is not this process's", async () => {
    await sample.post([view('ann', '/d'), view('ann', '/e')]);
    const [oldest] = await (await watch()).first(1);

    for (const id of ['0badcafe-1', 'nonsense', `${oldest.id}000000`]) {
      const gap = expect.objectContaining({ event: 'missed', data: 'null' });
      expect(await (await watch(id)).first(2)).toEqual([gap, oldest]);
    }
  });

  it('tells a client that was overtaken how many it missed', async () => {
    await sample.post(view('bob', '/seen'));
    const [seen] = (await (await watch()).first((await sample.stats())[0].written)).slice(-1);
    await sample.post(viewsOf(1030, (n) => view('bob', `/${n}`)));

    const [gap, next] = await (await watch(seen.id)).first(2);

    expect(gap).toEqual({ event: 'missed', data: '6' });
    expect(pagesOf([next])).toEqual(['/6']);
  });

  it('is ended by shutdown, which does not wait for it', async () => {
    const { response, first } = await watch();
    await first(1);
    const ended = once(response, 'end');

    await Promise.all([sample.kill('SIGTERM'), ended]);

    expect(response.complete).toBe(true);
    expect(sample.log()).not.toMatch(/still running|ERROR/);
  });
});
