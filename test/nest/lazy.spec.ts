import { LazyModuleLoader } from '@nestjs/core';
import {
  BufferDeadLetter,
  BufferProcessor,
  getBufferToken,
  OnBufferEvent,
  PartitionedBufferModule,
} from '../../lib/index.js';
import { boot, moduleOf, recorderOf } from './support.js';

async function bootLazy() {
  const Recorder = recorderOf();
  const Eager = moduleOf('Eager', { providers: [Recorder] });
  const app = await boot({ imports: [PartitionedBufferModule.forRoot({ buffers: [{}] }), Eager] });
  const load = (module) => app.get(LazyModuleLoader).load(() => module);
  return { load, Eager, buffer: app.get(getBufferToken()) };
}

describe('a lazily loaded module', () => {
  it('has its listeners attached once, and those of the modules that it imports', async () => {
    const { load, Eager, buffer } = await bootLazy();
    const heard = jest.fn();
    class Listener {
      @OnBufferEvent('write') hear() {
        heard();
      }
    }
    const Inner = moduleOf('Inner', { providers: [Listener] });
    const Lazy = moduleOf('Lazy', { imports: [Inner, Eager] });
    await Promise.all([load(Lazy), load(moduleOf('Other', { imports: [Inner] }))]);
    await load(Lazy);
    buffer.push(1);

    expect(heard).toHaveBeenCalledTimes(1);
  });

  it.each([BufferProcessor, BufferDeadLetter])('is refused by name for %p', async (Decorator) => {
    const { load, buffer } = await bootLazy();
    const heard = jest.fn();
    class Late {
      @OnBufferEvent('write') hear() {
        heard();
      }
      @Decorator() handle() {}
    }
    const Lazy = moduleOf('Lazy', { providers: [Late] });
    const refusal = {
      code: 'BUFFER_INVALID_HANDLER',
      message: expect.stringContaining('on Late.handle in Lazy would never be called'),
    };

    await expect(load(Lazy)).rejects.toMatchObject(refusal);
    await expect(load(Lazy)).rejects.toMatchObject(refusal);
    buffer.push(1);
    expect([heard.mock.calls, await buffer.flush()]).toMatchObject([[], { processed: 1 }]);
  });
});
