import { Test } from '@nestjs/testing';
import { BufferRegistry, PartitionedBufferModule } from '../../lib/index.js';
import { closedAfterTest, logger } from '../nest/support.js';
import { examplesOf, runExample } from './doc-example.js';

describe('the Kubernetes recipe', () => {
  it('is unready but alive while a buffer is full', async () => {
    const { ProbeModule } = runExample(examplesOf('recipes', 'Kubernetes')[0]);
    let release;
    const sink = new Promise((resolve) => (release = resolve));
    const buffers = [{ capacity: 2, processor: () => sink }];
    const module = await Test.createTestingModule({
      imports: [PartitionedBufferModule.forRoot({ buffers }), ProbeModule],
    }).compile();
    const app = closedAfterTest(module.createNestApplication({ logger }));
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    const probe = async (path) => (await fetch(`${url}/health/${path}`)).status;
    const probes = async () => ({ live: await probe('live'), ready: await probe('ready') });
    const buffer = app.get(BufferRegistry).get();

    buffer.pushAll([1, 2]);
    const whileFull = await probes();
    release();
    await buffer.flush();

    expect(whileFull).toEqual({ live: 200, ready: 503 });
    expect(await probes()).toEqual({ live: 200, ready: 200 });
  });
});
