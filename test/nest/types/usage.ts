// Compiled by peers.spec.ts, against the built package. It is never run.
import { applyDecorators } from '@nestjs/common';
import {
  type BatchContext,
  type BufferAsyncOptions,
  BufferDeadLetter,
  type BufferDefaults,
  type BufferDefinition,
  type BufferEvents,
  type BufferOptionsFactory,
  BufferProcessor,
  type BufferRegistry,
  type CounterBuffer,
  type CounterEntry,
  type DeadLetter,
  defineCounter,
  defineDispenser,
  defineMap,
  defineQueue,
  defineRing,
  type DispenserBuffer,
  InjectBuffer,
  type MapBuffer,
  type MapEntry,
  OnBufferEvent,
  PartitionedBufferModule,
  type QueueBuffer,
  type QueueDefinition,
  type RingBuffer,
} from 'nestjs-partitioned-buffer';

interface View {
  user: string;
}

const Views = defineQueue<View>({ partitionKey: (v) => v.user, flushOn: { cron: '* * * * *' } });
const Saved = defineQueue<View, number>({ groupBy: (view) => view.user });
const Latest = defineMap<string, View>({ merge: (_, next) => next });
const Totals = defineCounter<string>();
const Jobs = defineDispenser<View>({ strategy: 'greedy' });
const Recent = defineRing<View>({ overflow: 'block' });

// @ts-expect-error a View has no such field
defineQueue<View>({ partitionKey: (v) => v.page });
// @ts-expect-error only a Map merges
defineCounter<string>({ merge: () => 1 });
// @ts-expect-error a Ring takes no processor
defineRing<View>({ processor() {} });

export class Handlers {
  @InjectBuffer(Recent) readonly recent!: RingBuffer<View>;
  constructor(@InjectBuffer(Views) readonly views: QueueBuffer<View>) {}

  @BufferProcessor(Views) async queue(batch: View[], context: BatchContext<{ table: string }>) {
    return [batch, context.meta.table];
  }
  @BufferProcessor(Views) protected hidden(batch: readonly View[]) {
    return batch;
  }
  @BufferProcessor(Views) arrow = (batch: View[]) => batch;
  @BufferProcessor(Saved) async ids(batch: View[]) {
    return batch.map(({ user }, id) => (user ? id : new Error('no user')));
  }
  @BufferDeadLetter(Saved) unsaved = (letters: DeadLetter<View>[]) => letters;
  @BufferProcessor(Latest) map = (batch: MapEntry<string, View>[]) => batch;
  @BufferProcessor(Totals) counter = (batch: CounterEntry<string>[]) => batch;
  @BufferProcessor('views') byName = (batch: number[]) => batch;
  @BufferDeadLetter(Jobs) leftovers = (letters: DeadLetter<View>[]) => letters;
  @OnBufferEvent('drop', Recent) dropped = (event: BufferEvents['drop']) => event;
  @applyDecorators(BufferProcessor(Views), OnBufferEvent('drop')) composed() {}

  // @ts-expect-error the batch holds Views
  @BufferProcessor(Views) wrongItem(batch: number[]) {
    return batch;
  }
  // @ts-expect-error the batch holds less than this
  @BufferProcessor(Views) narrowerItem(batch: (View & { page: string })[]) {
    return batch;
  }
  // @ts-expect-error its writers wait for numbers
  @BufferProcessor(Saved) async noResults(batch: View[]) {
    void batch;
  }
  // @ts-expect-error a batch is an array
  @BufferProcessor(Views) oneItem(view: View) {
    return view;
  }
  // @ts-expect-error a Map's batch holds entries
  @BufferProcessor(Latest) values(batch: View[]) {
    return batch;
  }
  // @ts-expect-error the keys are strings
  @BufferProcessor(Totals) wrongKey = (batch: CounterEntry<number>[]) => batch;
  // @ts-expect-error the handler gets letters, not items
  @BufferDeadLetter(Views) items(batch: View[]) {
    return batch;
  }
  // @ts-expect-error that is the payload of another event
  @OnBufferEvent('drop') wrongEvent(event: BufferEvents['breaker']) {
    return event;
  }
  // @ts-expect-error a Dispenser takes no processor
  @BufferProcessor(Jobs) dispensed() {}
  // @ts-expect-error a Ring has no dead letters
  @BufferDeadLetter(Recent) overwritten() {}
}

declare const registry: BufferRegistry;
registry.get(Views) satisfies QueueBuffer<View>;
registry.get(Saved) satisfies QueueBuffer<View, number>;
registry.get(Saved).pushAsync({ user: 'a' }, { until: 'result' }) satisfies Promise<number>;
registry.get(Latest) satisfies MapBuffer<string, View>;
registry.get(Totals) satisfies CounterBuffer<string>;
registry.get(Jobs) satisfies DispenserBuffer<View>;
registry.get(Recent) satisfies RingBuffer<View>;
registry.get<QueueBuffer<number>>('numbers').push(1);
registry.events$.subscribe((event) => event.type === 'drop' && event.reason);
// @ts-expect-error the Queue holds Views
registry.get(Views).push(1);
// @ts-expect-error the Ring holds Views
registry.get(Recent).write(1);

class LatestOptions implements BufferOptionsFactory<'map'> {
  createBufferOptions() {
    return { rememberVersions: 5 };
  }
}

const { forRoot, forRootAsync, forFeature, forFeatureAsync } = PartitionedBufferModule;
forRoot({ defaults: { flushOn: { size: '5' } }, buffers: [Views, Latest, Totals, Jobs, Recent] });
forRoot({ defaults: { groupCapacity: 5, flushOn: { fullBatches: true } }, buffers: [Saved] });
forRootAsync({ buffers: [Views], useFactory: async (ms: string) => ({ shutdownTimeoutMs: ms }) });
forFeature({ name: 'plain', partitionKey: (view) => view.user });
forFeatureAsync({
  name: 'plain',
  useFactory: () => ({ partitioner: 'random', overflow: 'reject' }),
});
forFeatureAsync({ ...Views, inject: ['url'], useFactory: (url: string) => ({ meta: url }) });
forFeatureAsync({ ...Recent, useFactory: async () => ({ overflow: 'block' as const }) });
forFeatureAsync({ name: 'latest', type: 'map', useClass: LatestOptions });

// What a factory returns is held to the options of its kind, and to the definition's items.
declare const env: Record<string, string | undefined>;
// @ts-expect-error it is processingBatchSize
forFeatureAsync({ ...Views, useFactory: () => ({ capacity: 5, batchSize: 5 }) });
// @ts-expect-error it is processingIntervalMs
forFeatureAsync({ ...Views, useFactory: async () => ({ flushOn: { size: 5, intervalMs: 5 } }) });
// @ts-expect-error it is capacity
forFeatureAsync({ name: 'a', useFactory: (n: string) => ({ maxSize: n, sizeOf: () => 1 }) });
// @ts-expect-error only a Map merges
forFeatureAsync({ ...Totals, useFactory: () => ({ capacity: 5, merge: () => 1 }) });
// @ts-expect-error one of two results has a typo
forFeatureAsync({ ...Views, useFactory: () => (env.A ? { meta: 1 } : { meta: 1, mata: 1 }) });
class Mistyped {
  createBufferOptions = () => ({ capacity: 5, interval: 5 });
}
// @ts-expect-error a class is held to them too
forFeatureAsync({ ...Views, useClass: Mistyped });
// @ts-expect-error there is no such way to overflow
forFeatureAsync({ ...Views, useFactory: () => ({ overflow: 'block' }) });
// @ts-expect-error a View has no such field
forFeatureAsync({ ...Views, useFactory: () => ({ partitionKey: (view) => view.page }) });
// @ts-expect-error a View has no such field
forFeatureAsync({ ...Latest, useFactory: async () => ({ merge: (old) => old.page }) });
forFeatureAsync({
  ...Views,
  inject: ['table'],
  async useFactory(table: string) {
    return {
      overflow: 'dropOldest',
      retry: { isolate: env.ISOLATE, isRetryable: (error) => error instanceof Error },
      heapLimit: env.HEAP_LIMIT,
      // @ts-expect-error a View has no such field
      processor: (batch, { id }) => batch.map((view) => [table, id.length, view.user, view.page]),
    };
  },
});
forFeatureAsync({ ...Latest, useFactory: () => ({ merge: (old) => ({ user: old.user }) }) });
forFeatureAsync({ ...Recent, useFactory: async () => ({ overflow: 'block' }) });
forFeatureAsync({ ...Totals, useFactory: () => ({ groupBy: (key) => key.toLowerCase() }) });

// None of these holds a typo.
const Loose = defineQueue({ name: 'loose' });
forFeatureAsync({ ...Loose, useFactory: () => ({ partitionKey: (view) => view.user }) });
forFeatureAsync({ name: 'a', partitionKey: (view) => view.user, useFactory: () => ({}) });
forFeatureAsync({ name: 'a', onDeadLetter: (letters) => letters[0]?.item.a, useExisting: 'b' });
forFeatureAsync({ name: 'a', useFactory: () => ({ sizeOf: (view: View) => view.user.length }) });
forFeatureAsync({ ...Views, useFactory: () => JSON.parse('{}') });
forFeatureAsync({ ...Views, useFactory: (bag: Record<string, unknown>) => bag });
forFeatureAsync({ ...Views, useFactory: (defaults: BufferDefaults) => defaults });
forFeatureAsync({ ...Saved, useFactory: () => Saved });
forFeatureAsync({ ...Jobs, useFactory: () => ({ strategy: 'greedy' }) });
declare const all: BufferAsyncOptions[];
all.map((options) => forFeatureAsync(options));
all.map(forFeatureAsync);
declare const someKind: BufferDefinition;
forFeatureAsync({ ...someKind, useFactory: () => ({ capacity: 5 }) });
export function wrapped<T>(definition: QueueDefinition<T>, sizeOf: (item: T) => number, meta: T) {
  return forFeatureAsync({ ...definition, useFactory: () => ({ capacity: 5, sizeOf, meta }) });
}

// @ts-expect-error there is no such kind
forFeature({ type: 'stack' });
// @ts-expect-error a Ring has no partitions
forFeature({ type: 'ring', partitions: 2 });
// @ts-expect-error a processor belongs to one buffer
forRoot({ defaults: { processor() {} } });

registry.get(Views).push({} as View, { partitionKey: (view) => view.user });
registry.get(Views).push({} as View, { partitionKey: {} as unknown });
// @ts-expect-error a View has no such property
void registry.get(Views).pushAsync({} as View, { partitionKey: (view) => view.absent });
defineQueue<View>({ meta: 'views', processor: (_batch, { meta }: BatchContext<string>) => meta });
