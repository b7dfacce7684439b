import { appsOnNest } from './support.js';

const closesIn = 'onApplicationShutdown';

describe.each([
  [11, 'express'],
  [12, 'fastify'],
])('a shutdown in trouble, Nest %i with %s', (major, adapter) => {
  const startApp = appsOnNest(major);
  const start = (options) => startApp({ adapter, closesIn, ...options }, 'trouble.js');

  /** Sends SIGTERM under traffic, and resolves with what was acknowledged but not stored. */
  async function lossUnderTraffic(app) {
    const statuses = new Map();
    let hasExited = false;
    const send = async (client) => {
      for (let n = 0; !hasExited; n++) {
        const status = await app.post(`${client}-${n}`).catch(() => undefined);
        if (status === undefined) return;
        statuses.set(`${client}-${n}`, status);
      }
    };
    const clients = ['a', 'b'].map(send);
    await app.terminate().finally(() => (hasExited = true));
    await Promise.all(clients);
    const stored = new Set(app.stored());
    const lost = [...statuses].filter(([item, status]) => status === 201 && !stored.has(item));
    return { lost, statuses: [...new Set(statuses.values())].sort() };
  }

  it('stores all that it acknowledged when Terminus and a download use up the deadline', async () => {
    const app = await start({
      root: { shutdownTimeoutMs: 4000 },
      buffer: { processingBatchSize: 10_000 },
      terminusMs: 2400,
      downloadMs: 4200,
      lateWrite: 'accessLog',
      exitsOnUncaught: major === 12,
    });
    const download = await fetch(app.url('download'));

    expect(await lossUnderTraffic(app)).toEqual({ lost: [], statuses: [201, 503] });
    expect(await download.text()).toBe('begun, ended');
    // The access log wrote after the deadline.
    expect(app.child.output).toMatch(/error: Shutdown goes on after a failed write .*"views"/);
    expect(app.child.events.at(-1).event).toBe('databaseClosed');
  });

  it.each([
    ['timer', /^error: Shutdown goes on after a failed write [^\n]*\n$/],
    ['promise', /after 2 such writes in all/],
  ])('closes the database although a %s writes after the stop', async (lateWrite, line) => {
    const app = await start({ lateWrite });
    await app.terminate();

    expect(app.child.output).toMatch(line);
    expect(app.child.all('databaseClosed')).toHaveLength(1);
  });

  it('leaves any other uncaught error to end the process', async () => {
    const app = await start({ lateWrite: 'otherError' });

    expect(await app.child.kill('SIGTERM')).toEqual({ code: 1, signal: null });
    expect(app.child.output).toContain('noSuchMethod is not a function');
  });

  it('stores or reports what it holds when a hook throws', async () => {
    const app = await start({ hookThrows: true });
    await app.child.kill('SIGTERM');

    // Nest 11 skips the later hooks and exits.
    if (major === 11) expect(app.child.output).toMatch(/Buffer "views".* 1 item/);
    else expect(app.stored()).toEqual(['acknowledged']);
  });
});
