import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { examplesOf, runExample } from './doc-example.js';

const [source] = examplesOf('recipes', 'A rate-limited HTTP API');
const eventsOf = (count) => Array.from({ length: count }, (_, n) => ({ name: `event ${n}` }));

describe('the rate-limited HTTP recipe', () => {
  let server;
  let events;
  let requests;
  let statusOf;

  beforeEach(async () => {
    jest.spyOn(console, 'warn').mockImplementation();
    jest.spyOn(console, 'error').mockImplementation();
    requests = [];
    statusOf = () => 200;
    server = createServer(async (request, response) => {
      const batch = await json(request);
      const status = statusOf(batch);
      requests.push({
        batch,
        status,
        key: request.headers['idempotency-key'],
        at: performance.now(),
      });
      response.writeHead(status, { 'retry-after': '2' }).end();
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    ({ events } = runExample(source, { url: `http://127.0.0.1:${server.address().port}/` }));
  });

  afterEach(async () => {
    await events.stop();
    server.closeAllConnections();
    await once(server.close(), 'close');
    jest.restoreAllMocks();
  });

  const accepted = () =>
    requests.filter(({ status }) => status === 200).flatMap(({ batch }) => batch);

  it('sends a hundred events at a time, no faster than the limit', async () => {
    const startedAt = performance.now();
    events.pushAll(eventsOf(1000));
    await events.flush();

    expect(accepted()).toEqual(eventsOf(1000));
    expect(requests).toHaveLength(10);
    expect(requests[9].at - startedAt).toBeGreaterThanOrEqual(900);
  });

  it('waits out Retry-After, and repeats the idempotency key', async () => {
    statusOf = () => (requests.length === 0 ? 429 : 200);
    events.pushAll(eventsOf(150));
    await events.flush();

    const [refused, repeated, next] = requests;
    expect(repeated.at - refused.at).toBeGreaterThanOrEqual(2000);
    expect(repeated.key).toBe(refused.key);
    expect(next.key).not.toBe(refused.key);
    expect(accepted()).toEqual(eventsOf(150));
  });

  it('gives up only on the event that the API refuses', async () => {
    statusOf = (batch) => (batch.some(({ name }) => name === 'event 3') ? 400 : 200);
    events.pushAll(eventsOf(4));
    await events.flush();

    expect(accepted()).toEqual(eventsOf(3));
    expect(await events.deadLetters()).toMatchObject([{ item: { name: 'event 3' } }]);
  });
});
