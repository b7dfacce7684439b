import { appsOnNest } from './support.js';

describe.each([11, 12])('the boot of Nest %i', (major) => {
  const start = appsOnNest(major);
  async function outputOf(options) {
    const { child } = await start(options, 'boot.js');
    expect(await child.exited).toEqual({ code: 0, signal: null });
    return child.output;
  }

  it('warns once without enableShutdownHooks(), but not under a test runner', async () => {
    const runner = major === 11 ? { JEST_WORKER_ID: '1' } : { VITEST: 'true' };
    // Its listener for SIGTERM runs no hook.
    const usesSignalExit = major === 12;
    const outputs = await Promise.all(
      [{ usesSignalExit }, { usesSignalExit, hasHooks: true }, { env: runner }].map(outputOf),
    );

    const warning = expect.stringMatching(/^warn: [^\n]*app\.enableShutdownHooks\(\)[^\n]*\n$/);
    expect(outputs).toEqual([warning, '', '']);
  });

  it.each(['cannotBeSet', 'isIgnored'])('logs an error if the hook order %s', async (order) => {
    expect(await outputOf({ order })).toMatch(
      /^error: The buffers are not first in Nest's shutdown/,
    );
  });
});
