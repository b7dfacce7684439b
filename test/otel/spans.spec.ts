import { context, SpanKind, SpanStatusCode } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { instrumentBuffers } from '../../lib/otel/index.js';
import { queueOf, startSdk } from './sdk.js';

const never = () => new Promise(() => {});

describe('spans', () => {
  let sdk;
  let tracer;

  beforeAll(() => context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable()));
  afterAll(() => context.disable());
  beforeEach(() => {
    sdk = startSdk();
    tracer = sdk.providers.tracerProvider.getTracer('app');
  });

  function traced(options, instrumentOptions = {}) {
    const made = queueOf(options);
    return {
      ...made,
      undo: instrumentBuffers(made.queue, { ...sdk.providers, ...instrumentOptions }),
    };
  }

  it('are one for each attempt, with its error', async () => {
    let id;
    const { queue, clock } = traced({
      processor: (_, batch) => {
        id = batch.id;
        if (batch.attempt === 1) throw Object.assign(new TypeError('no room'), { code: 'E42' });
        return 'stored';
      },
    });
    queue.pushAll(['a', 'b']);

    expect((await clock.until(queue.flush())).results).toEqual(['stored']);
    const [failed, succeeded, ...others] = sdk.spans();
    expect(others).toEqual([]);
    expect(failed.status.code).toBe(SpanStatusCode.ERROR);
    expect(failed.attributes['error.type']).toBe('TypeError E42');
    expect(failed.events).toMatchObject([
      { name: 'exception', attributes: { 'exception.message': 'no room' } },
    ]);
    expect([succeeded.name, succeeded.kind]).toEqual(['process views', SpanKind.CONSUMER]);
    expect(succeeded.status.code).toBe(SpanStatusCode.UNSET);
    expect(succeeded.attributes).toEqual({
      'partitioned_buffer.name': 'views',
      'partitioned_buffer.type': 'queue',
      'partitioned_buffer.partition': 0,
      'partitioned_buffer.batch.id': id,
      'partitioned_buffer.batch.size': 2,
      'partitioned_buffer.batch.attempt': 2,
      'partitioned_buffer.batch.trigger': 'flush',
    });
  });

  it.each([
    ['an async processor', (query) => Promise.resolve().then(query)],
    ['a lazy query that is returned', (query) => ({ then: (resolve) => resolve(query()) })],
  ])("hold the database's spans from %s, and belong to no request", async (_, run) => {
    const { queue, clock } = traced({
      partitions: 2,
      partitioner: 'roundRobin',
      processor: (_, { partition }) => run(() => tracer.startSpan(`INSERT ${partition}`).end()),
    });

    await tracer.startActiveSpan('request', () => {
      queue.pushAll(['a', 'b']);
      return clock.until(queue.flush());
    });

    expect(sdk.spans()).toHaveLength(4);
    for (const partition of [0, 1]) {
      const attempt = sdk
        .spans()
        .find((s) => s.attributes['partitioned_buffer.partition'] === partition);
      const insert = sdk.spans().find(({ name }) => name === `INSERT ${partition}`);
      expect(insert.parentSpanContext.spanId).toBe(attempt.spanContext().spanId);
      expect(attempt.parentSpanContext).toBeUndefined();
    }
  });

  it('end at a timeout, and not again when the call answers late', async () => {
    let answer;
    const { queue, clock } = traced({
      processingTimeoutMs: 100,
      retry: { attempts: 1 },
      processor: () => new Promise((resolve) => (answer = resolve)),
    });
    queue.push('a');

    await clock.until(queue.flush());
    expect(sdk.spans()).toHaveLength(1);
    answer();
    await clock.settle();

    expect(sdk.spans().map(({ status }) => status)).toEqual([
      { code: SpanStatusCode.ERROR, message: expect.stringContaining('ProcessingTimeoutError') },
    ]);
  });

  it('have ended when a stop that abandoned the call resolves', async () => {
    const { queue, clock } = traced({ processor: never });
    queue.push('a');

    const ended = await clock.until(queue.stop({ timeoutMs: 50 }).then(() => [...sdk.spans()]));

    expect(ended.map(({ status }) => status)).toEqual([
      { code: SpanStatusCode.ERROR, message: expect.stringContaining('BufferClosedError') },
    ]);
  });

  it('end even if they were open at the undo', async () => {
    const { queue, clock, undo } = traced({
      processingBatchSize: 1,
      processor: () => new Promise((resolve) => clock.setTimer(resolve, 10)),
    });
    queue.pushAll(['a', 'b']);
    const flushed = queue.flush();
    await clock.settle();

    undo();
    await clock.until(flushed);

    expect(sdk.spans()).toHaveLength(1);
  });

  it.each([[undefined], ['text'], [Symbol('odd')], [Object.create(null)]])(
    'end when the processor throws %p',
    async (thrown) => {
      const { queue, clock } = traced({
        retry: { attempts: 1 },
        processor: () => Promise.reject(thrown),
      });
      queue.push('a');
      await clock.until(queue.flush());

      expect(sdk.spans().map(({ status }) => status.code)).toEqual([SpanStatusCode.ERROR]);
    },
  );

  it("keep an error's message out without errorDetails", async () => {
    const processor = ([item]) => Promise.reject(new Error(`bad value ${item}`));
    const { queue, clock } = traced({ retry: { attempts: 1 }, processor }, { errorDetails: false });
    queue.push('secret');
    await clock.until(queue.flush());

    const [{ status, attributes, events }] = sdk.spans();
    expect(status.code).toBe(SpanStatusCode.ERROR);
    expect(JSON.stringify({ status, attributes, events })).not.toContain('secret');
  });

  it('can be turned off, leaving the metrics', async () => {
    const { queue, clock } = traced({}, { spans: false });
    queue.push('a');
    await clock.until(queue.flush());

    expect(sdk.spans()).toEqual([]);
    expect((await sdk.figures('views'))['batch.size success'].count).toBe(1);
  });

  it.each(['onStart', 'onEnd'])("fail no batch when the SDK's %s throws", async (hook) => {
    const broken = jest.fn(() => {
      throw new Error('broken');
    });
    sdk = startSdk({ onStart() {}, onEnd() {}, [hook]: broken });
    const { queue, clock } = traced({});
    queue.push('a');
    await clock.until(queue.flush());

    expect(broken).toHaveBeenCalled();
    expect(queue.stats()).toMatchObject({ processed: 1, retries: 0 });
  });
});
