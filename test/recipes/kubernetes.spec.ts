import { Test } from '@nestjs/testing';
import { BufferRegistry, PartitionedBufferModule } from '../../lib/index.js';
import { closedAfterTest, logger, nextEvent } from '../nest/support.js';
import { examplesOf, runExample } from './doc-example.js';

async function serve(definition) {
  const { ProbeModule } = runExample(examplesOf('recipes', 'Kubernetes')[0]);
  const root = PartitionedBufferModule.forRoot({ buffers: [definition], shutdownTimeoutMs: 0 });
  const module = await Test.createTestingModule({ imports: [root, ProbeModule] }).compile();
  const app = closedAfterTest(module.createNestApplication({ logger }));
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  const probe = async (path) => (await fetch(`${url}/health/${path}`)).status;
  const probes = async () => ({ live: await probe('live'), ready: await probe('ready') });
  return { buffer: app.get(BufferRegistry).get(), probes };
}

describe('the Kubernetes recipe', () => {
  it('is unready but alive while a buffer is full', async () => {
    let release;
    const sink = new Promise((resolve) => (release = resolve));
    const { buffer, probes } = await serve({ capacity: 2, processor: () => sink });

    buffer.pushAll([1, 2]);
    const whileFull = await probes();
    release();
    await buffer.flush();

    expect(whileFull).toEqual({ live: 200, ready: 503 });
    expect(await probes()).toEqual({ live: 200, ready: 200 });
  });

  it('stays ready while the sink is down and the buffer has room', async () => {
    const { buffer, probes } = await serve({
      flushOn: { size: 1 },
      retry: { attempts: Infinity },
      circuitBreaker: { breakThreshold: 1 },
      processor: () => Promise.reject(new Error('down')),
    });
    buffer.push(1);
    await nextEvent(buffer, 'breaker');

    expect(await probes()).toEqual({ live: 200, ready: 200 });
  });
});
