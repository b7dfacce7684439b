import { appsOnNest, PLATFORMS } from './support.js';

describe.each(PLATFORMS)('the routes of Nest %i with %s', (major, adapter) => {
  const start = appsOnNest(major);

  async function answersOf(isBare) {
    const app = await start({ adapter, isBare }, 'routes.js');
    const answers = {};
    const ask = async (name, path, init = {}) => {
      const response = await fetch(app.url(`${path}?n=7`), { redirect: 'manual', ...init });
      const { status, statusText } = response;
      const headers = { ...Object.fromEntries(response.headers), date: undefined };
      answers[name] = { status, statusText, headers, body: await response.text() };
    };
    for (const path of app.child.all('ready')[0].paths) await ask(path, path);
    const json = { 'content-type': 'application/json' };
    await ask('post', 'body', { method: 'POST', headers: json, body: '{"a":1}' });
    await ask('badPost', 'body', { method: 'POST', headers: json, body: '{' });
    await ask('head', 'value', { method: 'HEAD' });
    await ask('version2', 'versioned', { headers: { 'x-version': '2' } });
    await app.terminate();
    return answers;
  }

  it('answer as they do without the module, and guards still refuse', async () => {
    const [ours, bare] = await Promise.all([answersOf(false), answersOf(true)]);

    expect(ours).toEqual(bare);
    const tryLater = { status: 503, headers: { 'retry-after': '1' } };
    expect(ours).toMatchObject({
      guardedByMetadata: { status: 403 },
      guardedByIdentity: { status: 403 },
      inherited: { status: 403 },
      refusedByPipe: { status: 400 },
      eventsReject: { status: 404 },
      eventsWithLateHeader: { status: 200 },
      thenable: { body: 'then was called 1 time' },
      versioned: { status: 404 },
      version2: { body: 'second' },
      post: { body: '{"a":1}' },
      full: tryLater,
      fullInMiddleware: tryLater,
    });
  });
});
