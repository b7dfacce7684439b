import { setMaxListeners } from 'node:events';
import type { Log } from '../../core/model/ports/adapter-host.js';
import { untilAborted } from '../until-aborted.js';
import type { PartitionConsumer } from './partition-consumer.js';

/** The consumers of all partitions, which start and stop together, and may start again. */
export class ConsumerCrew {
  private working: PartitionConsumer[] = [];
  private readonly leaving = new Set<PartitionConsumer>();

  constructor(
    private readonly partitions: number,
    private readonly log: Log,
    private readonly hire: (partition: number) => PartitionConsumer,
  ) {}

  /** False while a worker is without its connection. */
  get isWhole(): boolean {
    return this.working.every(({ connection }) => connection.trouble === undefined);
  }

  /** To be called once a second. */
  check(isRedisUp: boolean): void {
    for (const { connection } of this.working) connection.check(isRedisUp);
    const troubles = this.working.flatMap(({ connection }) => connection.trouble ?? []);
    if (troubles.length === 0) return;
    this.log.error(
      'workers',
      () =>
        `${troubles.length} of ${this.partitions} partitions have no worker here (${troubles[0]}). ` +
        'Each needs a connection of its own.',
    );
  }

  start(): void {
    if (this.working.length > 0) return;
    this.working = Array.from({ length: this.partitions }, (_, partition) => this.hire(partition));
  }

  async stop(deadline: AbortSignal): Promise<void> {
    // Each consumer listens, and Node warns of more than ten listeners on the caller's signal.
    const shared = new AbortController();
    setMaxListeners(0, shared.signal);
    const stopped = Promise.all(
      this.working.splice(0).map(async (consumer) => {
        this.leaving.add(consumer);
        await consumer.stop(shared.signal);
        this.leaving.delete(consumer);
      }),
    );
    await untilAborted(stopped, deadline).catch((reason) => shared.abort(reason));
    await stopped;
  }

  async close(): Promise<void> {
    const consumers = [...this.working.splice(0), ...this.leaving];
    await Promise.all(consumers.map((consumer) => consumer.close()));
  }
}
