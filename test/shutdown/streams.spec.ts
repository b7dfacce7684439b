import { once } from 'node:events';
import { connect } from 'node:http2';
import { appsOnNest, NO_DEADLINE, PLATFORMS } from './support.js';

const countEvents = (text) => text.match(/^data: /gm).length;

describe.each(PLATFORMS)('event streams on SIGTERM, Nest %i with %s', (major, adapter) => {
  const start = appsOnNest(major);

  it('may end by themselves and store their usage, where the bare app loses it', async () => {
    const run = async (isBare) => {
      const root = { ...NO_DEADLINE, streamGraceMs: 300_000 };
      const app = await start({ adapter, root, isBare }, 'streams.js');
      const response = await fetch(app.url('answer'), { headers: { connection: 'close' } });
      const [text] = await Promise.all([response.text(), app.terminate()]);
      return [countEvents(text), app.stored(), app.child.output];
    };
    const [ours, bare] = await Promise.all([run(false), run(true)]);

    expect(ours).toEqual([10, ['answer'], '']);
    expect(bare).toEqual([10, [], '']);
  });

  it('are cut after their grace, and their handlers are waited for', async () => {
    const root = { ...NO_DEADLINE, streamGraceMs: 100 };
    const app = await start({ adapter, root }, 'streams.js');
    const responses = await Promise.all(['feed', 'by-hand'].map((path) => fetch(app.url(path))));
    await Promise.all([app.terminate(), ...responses.map((response) => response.text())]);

    expect(app.stored()).toEqual(['by hand', 'feed']);
    expect(app.child.output).toBe(
      'log: Shutdown cut 2 event streams that had not ended within 100 ms (streamGraceMs).\n',
    );
  });

  if (adapter === 'fastify') {
    it('are cut over HTTP/2 too, where an idle connection holds nothing up', async () => {
      const root = { ...NO_DEADLINE, streamGraceMs: 100 };
      const app = await start({ adapter, root, http2: true }, 'streams.js');
      const sessions = [1, 2].map(() => connect(app.url('')).on('error', () => {}));
      await once(sessions[1].request({ ':path': '/missing' }).resume(), 'end');
      const streams = ['/feed', '/by-hand'].map((path) => sessions[0].request({ ':path': path }));
      await Promise.all(streams.map((stream) => once(stream, 'response')));
      await Promise.all([app.terminate(), ...streams.map((stream) => stream.toArray())]);

      expect(app.stored()).toEqual(['by hand', 'feed']);
    });
  }
});
