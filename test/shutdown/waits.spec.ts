import { once } from 'node:events';
import { get } from 'node:http';
import { Logger } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { BufferRegistry, PartitionedBufferModule } from '../../lib/index.js';

async function appWith(options) {
  const imports = [PartitionedBufferModule.forRoot(options)];
  const module = await Test.createTestingModule({ imports }).compile();
  return module.createNestApplication({ logger: false });
}

afterEach(() => jest.restoreAllMocks());

describe('the wait for writers', () => {
  it('gives up a request that a middleware dropped when its client hung up', async () => {
    const warn = jest.spyOn(Logger.prototype, 'warn');
    const app = await appWith({ shutdownTimeoutMs: 600_000 });
    const dropped = new Promise((resolve) => {
      app.use((_, response) => {
        response.on('close', resolve);
        call.destroy();
      });
    });
    await app.listen(0, '127.0.0.1');
    const call = get(await app.getUrl(), { agent: false });
    await Promise.all([dropped, once(call, 'error')]);
    await app.close();

    expect(warn).not.toHaveBeenCalled();
  });

  it('says what holds it up, long before it gives up', async () => {
    const app = await (await appWith({})).init();
    const line = new Promise((resolve) => {
      jest.spyOn(Logger.prototype, 'log').mockImplementation(resolve);
    });
    void app.get(BufferRegistry).track(line);
    const closed = app.close();

    expect(await Promise.race([line, closed])).toMatch(
      /^Shutdown waits up to \d+ s more for work given to track\(\).*shutdownTimeoutMs/,
    );
    await closed;
  });
});
