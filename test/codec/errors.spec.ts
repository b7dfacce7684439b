import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as wait } from 'node:timers/promises';
import { z } from 'zod';
import { defaultCodec, msgpackCodec } from '../../lib/codec/msgpack-codec.js';
import { encodeItem } from '../../lib/core/model/ports/codec.js';

const stored = (error) =>
  defaultCodec.decode(encodeItem(defaultCodec, { error }, () => undefined)).error;
const textsOf = ({ name, message, stack }) => ({ name, message, stack });

describe('an item that holds an error', () => {
  const server = createServer((request) => request.url === '/cut' && request.socket.destroy());
  const failureOf = (path, options) =>
    fetch(`http://127.0.0.1:${server.address().port}${path}`, options).catch((error) => error);

  beforeAll(() => once(server.listen(0, '127.0.0.1'), 'listening'));
  afterAll(() => server.close().closeAllConnections());

  it("keeps fetch's timeout", async () => {
    const error = await failureOf('/silent', { signal: AbortSignal.timeout(20) });
    expect(stored(error)).toBeInstanceOf(Error);
    expect(stored(error)).toMatchObject({ ...textsOf(error), name: 'TimeoutError', code: 23 });
  });

  it("keeps fetch's cut connection, with its cause", async () => {
    const error = await failureOf('/cut');
    const back = stored(error);
    expect(textsOf(back)).toEqual(textsOf(error));
    expect(back.cause).toMatchObject({ ...textsOf(error.cause), code: error.cause.code });
  });

  it('keeps an aborted wait', async () => {
    const error = await wait(1000, 0, { signal: AbortSignal.abort() }).catch((thrown) => thrown);
    const back = stored(error);
    expect(back).toMatchObject({ ...textsOf(error), code: 'ABORT_ERR' });
    expect(textsOf(back.cause)).toEqual(textsOf(error.cause));
  });

  it('keeps a ZodError, with its issues', () => {
    const { error } = z.object({ page: z.string() }).safeParse({});
    const back = stored(error);
    expect(textsOf(back)).toEqual(textsOf(error));
    expect(back.issues).toEqual([expect.objectContaining({ path: ['page'] })]);
  });

  it('leaves out only the fields that cannot be stored', () => {
    class HttpError extends Error {
      #retries = 0;
      status = 503;
      retry = () => this.#retries++;
      request = { server };
      self = this;
      errors = [Object.assign(new Error('inner'), { outer: this, at: 1 })];
    }
    const error = Object.defineProperty(new HttpError('down'), 'body', {
      enumerable: true,
      get: () => JSON.parse(''),
    });
    const back = stored(error);
    expect(Object.keys(back)).toEqual(['status', 'errors']);
    expect([back.message, back.status, { ...back.errors[0] }]).toEqual(['down', 503, { at: 1 }]);
  });

  it('is still refused for what is beside the error, or with strict for a class', () => {
    const error = Object.assign(new Error(), { retry: () => 1 });
    expect(() => defaultCodec.encode({ error, next: () => 1 })).toThrow('a function at item.next');
    class Row {
      id = 1;
    }
    const strict = msgpackCodec({ strict: true });
    expect(() => strict.encode(new Error('', { cause: new Row() }))).toThrow(
      'an instance of Row, which is not in types, at item.cause',
    );
  });
});
