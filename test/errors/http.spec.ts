import { once } from 'node:events';
import { createServer } from 'node:http';
import { assertOk, BufferError, NonRetryableError, RetryAfterError } from '../../lib/core/index.js';
import { describeError } from '../../lib/core/runtime/describe-error.js';

const NOW = Date.UTC(2030, 0, 6, 8, 0, 0);

beforeEach(() => jest.spyOn(Date, 'now').mockReturnValue(NOW));
afterEach(() => jest.restoreAllMocks());

describe('RetryAfterError', () => {
  it.each([
    [1500, 1500],
    [0.2, 1],
    [' 250 ', 250],
    [new Date(NOW + 4000), 4000],
    [new Date(NOW - 4000), 0],
    [new Date(NaN), 0],
    [-1, 0],
    [NaN, 0],
    ['soon', 0],
    [undefined, 0],
    [Symbol('odd'), 0],
    [Infinity, 2 ** 31 - 1],
  ])('reads %p as %p ms', (when, retryAfterMs) => {
    const error = new RetryAfterError(when);
    expect(error).toBeInstanceOf(BufferError);
    expect(error).toMatchObject({ code: 'BUFFER_RETRY_AFTER', retryAfterMs });
  });
});

describe('assertOk', () => {
  let answer;
  const server = createServer((_request, response) => answer(response));
  const request = () => fetch(`http://127.0.0.1:${server.address().port}/?token=secret`);

  beforeAll(() => once(server.listen(0, '127.0.0.1'), 'listening'));
  afterAll(() => {
    server.closeAllConnections();
    return once(server.close(), 'close');
  });

  function failure(status, retryAfter = undefined) {
    const headers = retryAfter === undefined ? {} : { 'retry-after': retryAfter };
    answer = (response) => response.writeHead(status, headers).end('secret');
    return request()
      .then(assertOk)
      .catch((error) => error);
  }

  it('leaves the body of a success to be read', async () => {
    answer = (response) => response.writeHead(201).end('stored');
    const response = await request();
    assertOk(response);
    expect(await response.text()).toBe('stored');
  });

  it.each([400, 413, 422])('blames the batch for %i', async (status) => {
    const error = await failure(status, '5');
    expect(error).toBeInstanceOf(NonRetryableError);
    expect(describeError(error)).toMatch(`with status ${status}`);
  });

  it.each([
    [429, '2', 2000],
    [503, '0', 0],
    [429, '1.5', 1500],
    [429, ['3', '3'], 3000],
    [503, 'Sun, 06 Jan 2030 08:00:30 GMT', 30_000],
    [429, 'Sunday, 06-Jan-30 08:00:30 GMT', 30_000],
    [429, 'Sun Jan  6 08:00:30 2030', 30_000],
    [429, 'Sun, 06 Jan 2030 07:00:00 GMT', 0],
  ])('waits for %i with Retry-After: %p', async (status, header, retryAfterMs) => {
    const error = await failure(status, header);
    expect(error).toBeInstanceOf(RetryAfterError);
    expect(error).toMatchObject({ retryAfterMs, cause: { status } });
  });

  it.each([[401], [404], [304], [429], [503], [500, '5'], [429, '-5'], [429, 'in 5'], [503, '']])(
    'gives an ordinary retry to %p',
    async (...given) => {
      const error = await failure(...given);
      expect(error).toMatchObject({ code: 'BUFFER_HTTP_STATUS', status: given[0] });
      expect(error.message).not.toMatch('secret');
    },
  );

  it('lets go of the connection of a failure whose body never ends', async () => {
    let closed;
    answer = (response) => {
      closed = once(response, 'close');
      response.writeHead(500).write('more to come');
    };
    const response = await request();
    expect(() => assertOk(response)).toThrow('HTTP 500');
    await closed;
    expect(response.bodyUsed).toBe(true);
  });

  it('takes a failure whose body has been read', async () => {
    const response = new Response('why', { status: 400 });
    await response.text();
    expect(() => assertOk(response)).toThrow(NonRetryableError);
  });

  it('names a forgotten await', () => {
    expect(() => assertOk(Promise.resolve(new Response()))).toThrow('got a promise, so await it');
    expect(() => assertOk(undefined)).toThrow('takes a response; got undefined');
  });
});
