import { appsOnNest, BUFFERED } from './support.js';

describe.each([11, 12])('at the shutdown deadline, Nest %i', (major) => {
  const start = appsOnNest(major);
  const short = { shutdownTimeoutMs: 400 };
  // For the cases where a delivery must fit in before the deadline.
  const roomy = { shutdownTimeoutMs: 2000 };

  it.each(['down', 'hangs'])(
    'hands every item to the dead-letter handler while the database is open (sink %s)',
    async (sink) => {
      const app = await start({ adapter: 'none', sink, root: short });
      await app.terminate();

      expect([app.stored(), app.buried()]).toEqual([[], BUFFERED]);
    },
  );

  it('logs how many items are lost where there is no handler, and not their content', async () => {
    const app = await start({ sink: 'hangs', hasDeadLetterHandler: false, root: short });
    await app.post('now/secret');
    await app.terminate();

    expect(app.child.output).toMatch(/error: Buffer "views": stopped with 4 parked dead letters/);
    expect(app.child.output).not.toContain('secret');
  });

  it('reports a write that came after the database closed', async () => {
    const writesInHook = 'beforeApplicationShutdown';
    const app = await start({ adapter: 'none', writesInHook, root: roomy });
    await app.terminate();

    expect(app.stored()).toEqual(BUFFERED);
    expect(app.child.output).toContain('stopped with 1 parked dead letter');
  });

  it('gives a stuck request half the time, and still drains', async () => {
    const app = await start({ root: roomy });
    await app.abandon('stuck');
    await app.terminate();

    expect(app.stored()).toEqual(BUFFERED);
    expect(app.child.output).toMatch(/^warn: Shutdown goes on without 1 request [^\n]*\n$/);
  });
});
