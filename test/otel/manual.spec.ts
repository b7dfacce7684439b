import { metrics, trace } from '@opentelemetry/api';
import { getBufferToken, PartitionedBufferModule } from '../../lib/index.js';
import { compile, recorderOf } from '../nest/support.js';
import { examplesOf, runExample } from '../recipes/doc-example.js';
import { freePort } from '../support/free-port.js';
import { queueOf, startSdk } from './sdk.js';

const [underNest, withPrometheus] = examplesOf('observability', 'OpenTelemetry');

describe("the manual's OpenTelemetry examples", () => {
  afterEach(() => {
    metrics.disable();
    trace.disable();
  });

  it('report a Nest app to the global providers, its drain included', async () => {
    const sdk = startSdk();
    metrics.setGlobalMeterProvider(sdk.providers.meterProvider);
    trace.setGlobalTracerProvider(sdk.providers.tracerProvider);
    const buffers = [
      { name: 'views', partitions: 1 },
      { name: 'recent', type: 'ring' },
    ];
    const app = await compile({
      imports: [PartitionedBufferModule.forRoot({ buffers })],
      providers: [recorderOf('views')],
    });
    runExample(underNest, { app });
    await app.init();

    app.get(getBufferToken('views')).pushAll([1, 2, 3]);
    app.get(getBufferToken('recent')).write(1);
    await app.close();

    expect(await sdk.figures('views')).toMatchObject({ written: 3, processed: 3 });
    expect(await sdk.figures('recent')).toMatchObject({ written: 1 });
    expect(
      sdk.spans().map(({ attributes }) => attributes['partitioned_buffer.batch.trigger']),
    ).toEqual(['stop']);
  });

  it('serve Prometheus', async () => {
    const { queue, clock } = queueOf({
      processor: () => new Promise((resolve) => clock.setTimer(resolve, 20)),
    });
    const port = await freePort();
    const { meterProvider } = runExample(withPrometheus, { views: queue, port });
    try {
      queue.pushAll([1, 2, 3]);
      await clock.until(queue.flush());
      queue.push(4);
      await clock.advance(1500);

      const text = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
      const valueOf = (name, label = '') => {
        const series = `^partitioned_buffer_${name}\\{partitioned_buffer_name="views".*${label}.*\\} (.+)$`;
        return Number(new RegExp(series, 'm').exec(text)?.[1]);
      };
      const expected = {
        ...{ size: 1, in_flight: 0, oldest_age: 1.5, written_total: 4, processed_total: 3 },
        ...{ dropped_total: 0, rejected_total: 0, dead_lettered_total: 0, retries_total: 0 },
        ...{ batch_size_sum: 3, batch_duration_sum: 0.02 },
      };
      expect(
        Object.fromEntries(Object.keys(expected).map((name) => [name, valueOf(name)])),
      ).toEqual(expected);
      expect(valueOf('batch_duration_bucket', 'le="0.01"')).toBe(0);
      expect(valueOf('batch_duration_bucket', 'le="0.025"')).toBe(1);
      expect(text).toContain('# TYPE partitioned_buffer_size gauge');
      expect(text).toContain('# TYPE partitioned_buffer_written_total counter');
    } finally {
      await meterProvider.shutdown();
      await clock.until(queue.stop());
    }
  });
});
