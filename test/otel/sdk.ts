import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { QueueBuffer } from '../../lib/core/index.js';
import { FakeClock } from '../support/fake-clock.js';

class OnDemandReader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

export const logger = { warn() {}, error() {} };

/** The real SDK, in memory. */
export function startSdk(...spanProcessors) {
  const reader = new OnDemandReader();
  const exporter = new InMemorySpanExporter();
  const providers = {
    meterProvider: new MeterProvider({ readers: [reader] }),
    tracerProvider: new BasicTracerProvider({
      spanProcessors: [...spanProcessors, new SimpleSpanProcessor(exporter)],
    }),
  };

  async function points() {
    const { resourceMetrics, errors } = await reader.collect();
    expect(errors).toEqual([]);
    return resourceMetrics.scopeMetrics
      .flatMap(({ metrics }) => metrics)
      .flatMap(({ descriptor, dataPoints }) =>
        dataPoints.map((point) => ({ ...point, name: descriptor.name })),
      );
  }

  /** One buffer's values by short name; a histogram's ends in its outcome. */
  async function figures(buffer) {
    const own = (await points()).filter(
      ({ attributes }) => attributes['partitioned_buffer.name'] === buffer,
    );
    const keyOf = ({ name, attributes }) =>
      [name.replace('partitioned_buffer.', ''), attributes['partitioned_buffer.outcome'] ?? []]
        .flat()
        .join(' ');
    return Object.fromEntries(own.map((point) => [keyOf(point), point.value]));
  }

  return { providers, points, figures, spans: () => exporter.getFinishedSpans() };
}

/** A Queue named `views`, with one partition, on a fake clock. */
export function queueOf(options = {}) {
  const clock = new FakeClock();
  const base = { name: 'views', partitions: 1, clock, logger, processor() {} };
  return { clock, queue: new QueueBuffer({ ...base, ...options }) };
}
