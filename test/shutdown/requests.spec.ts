import { once } from 'node:events';
import { Agent, get, request } from 'node:http';
import { appsOnNest, BUFFERED, NO_DEADLINE as root, PLATFORMS } from './support.js';

describe.each(PLATFORMS)('on SIGTERM, Nest %i with %s', (major, adapter) => {
  const start = appsOnNest(major);

  // One at a time, since the wait for one request would cover for another.
  it.each([
    ['a handler whose client hung up', (app) => app.abandon('slow/late')],
    ['a guard whose client hung up', (app) => app.abandon('guarded/late')],
    ['a handler that has already answered', (app) => app.post('answer-first/late')],
  ])('waits for %s', async (_, send) => {
    const app = await start({ adapter, root });
    await send(app);
    await app.terminate();

    expect(app.stored()).toEqual([...BUFFERED, 'late']);
  });

  if (adapter === 'fastify') {
    it('waits for a guard on a further server', async () => {
      const app = await start({ adapter, root, usesFurtherServer: true });
      await app.abandon('guarded/late');
      await app.terminate();

      expect(app.stored()).toEqual([...BUFFERED, 'late']);
    });
  }

  it('ends open event streams cleanly, after their last event', async () => {
    const app = await start({ adapter, root: { ...root, streamGraceMs: 1000 } });
    await app.post('now/first');
    const agent = new Agent({ keepAlive: true });
    const texts = [];
    for (const path of ['stream', 'by-hand']) {
      const [response] = await once(get(app.url(path), { agent }), 'response');
      texts.push(response.toArray().then((chunks) => chunks.join(''), String));
    }
    const answer = app.post('slow/last');
    await app.child.waitFor('held');
    await app.terminate();

    expect([await answer, app.child.output]).toEqual([201, '']);
    expect(await texts[0]).toContain('data: last');
    expect(await texts[1]).toContain('data: tick');
  });

  it('ends under steady keep-alive traffic, and stores all that it acknowledged', async () => {
    const app = await start({ adapter, root, closesIn: 'onApplicationShutdown' });
    const agent = new Agent({ keepAlive: true });
    const acknowledged = [];
    let hasExited = false;
    let sent = 0;
    const post = (item) =>
      once(request(app.url(`now/${item}`), { method: 'POST', agent }).end(), 'response').then(
        ([response]) => response.resume().statusCode === 201 && acknowledged.push(item),
        () => {},
      );
    const send = async () => {
      while (!hasExited) await post(`item-${sent++}`);
    };
    const clients = Array.from({ length: 8 }, send);
    const held = app.post('slow/held');
    try {
      await app.child.waitFor('held');
      const before = acknowledged.length;
      await app.terminate();
      expect(acknowledged.length).toBeGreaterThan(before);
    } finally {
      hasExited = true;
      await Promise.all([...clients, held]);
    }

    const stored = new Set(app.stored());
    expect(acknowledged.filter((item) => !stored.has(item))).toEqual([]);
    expect(app.child.output).toBe('');
  });
});
