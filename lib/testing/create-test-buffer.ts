import {
  type AsyncWriteOptions,
  CounterBuffer,
  DispenserBuffer,
  MapBuffer,
  QueueBuffer,
  type QueueOptions,
  RingBuffer,
} from '../core/index.js';
import type { StandIn } from '../core/options/settings.js';
import type {
  AnyBuffer,
  BufferDefinition,
  BufferOf,
  BufferType,
  ItemOf,
  RingDefinition,
} from '../nest/definitions/buffer-definition.js';
import { identityOf } from '../nest/definitions/identity.js';
import { given } from '../nest/definitions/option-bags.js';

/** The real buffer of a definition, with a record of its writes. */
export type TestBuffer<D extends BufferDefinition> = BufferOf<D> & {
  /** Each write that was taken, in order. For a Map or Counter: the entry as the write left it. */
  readonly written: (D extends RingDefinition<infer T> ? T : ItemOf<D>)[];
};

/** The options that would need a timer, a server or a disk, or share state between tests. */
const LEFT_OUT = [
  ...['type', 'processor', 'onDeadLetter', 'journal', 'transport', 'clock'],
  ...['flushOn', 'jitter', 'batchSize', 'maxDelayMs'],
  ...['concurrency', 'rateLimit', 'circuitBreaker', 'admission'],
];

const ignore = (): void => undefined;
const MANUAL = {
  processor: (batch: unknown[]) => batch.map(ignore),
  processingIntervalMs: Infinity,
};

const CONSTRUCTORS: Record<BufferType, (options: object, standIn: StandIn) => AnyBuffer> = {
  queue: (options, standIn) =>
    new QueueBuffer<unknown>({ partitions: 1, ...options, ...MANUAL }, standIn),
  map: (options, standIn) =>
    new MapBuffer<unknown, unknown>({ partitions: 1, ...options, ...MANUAL }, standIn),
  counter: (options, standIn) =>
    new CounterBuffer<unknown>({ partitions: 1, ...options, ...MANUAL }, standIn),
  dispenser: (options) => new DispenserBuffer<unknown>({ ...options, onDeadLetter: ignore }),
  ring: (options) => new RingBuffer<unknown>(options),
};

/** Where each awaitable write takes its options. */
const OPTIONS_AT = { pushAsync: 1, putAsync: 2, incrementAsync: 2, putNewerAsync: 3, pushFrom: 1 };

/**
 * A buffer to provide in a definition's place, under `getBufferToken(definition)`. It takes and
 * refuses writes as the real one does, but has no triggers, and its batches go nowhere.
 */
export function createTestBuffer<D extends BufferDefinition>(definition: D): TestBuffer<D> {
  const { type } = identityOf(definition, 'createTestBuffer');
  const options = given(definition, (option) => !LEFT_OUT.includes(option));
  const buffer = CONSTRUCTORS[type](
    { logger: { warn: ignore, error: ignore }, ...options },
    standInFor(definition),
  );
  const written: unknown[] = [];
  buffer.on('write', ({ item }) => void written.push(item));
  pretendToWait(buffer);
  return Object.assign(buffer, { written }) as object as TestBuffer<D>;
}

/** What the real buffer would do to a write for its partitions and adapters, and might refuse. */
function standInFor(definition: object): StandIn {
  const { partitions, journal, transport } = definition as QueueOptions<unknown>;
  const routes = Number(partitions) !== 1 || journal !== undefined;
  return { routes, codec: (journal ?? transport)?.codec };
}

// With no journal or timer, `until: 'durable'` and `linger` would be refused, and so untestable.
function pretendToWait(buffer: object): void {
  const methods = buffer as Record<string, ((...args: unknown[]) => unknown) | undefined>;
  for (const [name, at] of Object.entries(OPTIONS_AT)) {
    const write = methods[name];
    if (write === undefined) continue;
    methods[name] = (...args) => {
      const options = args[at] as AsyncWriteOptions | undefined;
      const until: unknown = options?.until ?? 'accepted';
      if (until === 'durable' && name === 'pushFrom') args[at] = { ...options, until: 'processed' };
      else if (until === 'durable') args[at] = { ...options, until: 'accepted', linger: false };
      else if (options?.linger === true && until !== 'accepted')
        args[at] = { ...options, linger: false };
      return write.apply(buffer, args);
    };
  }
}
