import type { Shipment } from '../../core/model/ports/transport.js';
import type { RedisLink } from '../redis/redis-link.js';
import type { BacklogGate } from './backlog-gate.js';
import { jobBytesOf, toJobData } from './job-format.js';
import type { PartitionQueues } from './partition-queues.js';

/** Adds each batch as one job, once, however often it is sent. */
export class BatchSender {
  /** For each partition, the last batch that Redis is known to have. */
  private readonly lastSent = new Map<number, string>();

  constructor(
    private readonly link: RedisLink,
    private readonly queues: PartitionQueues,
    private readonly gate: BacklogGate,
    private readonly merges: boolean,
  ) {}

  async send(shipment: Shipment<Uint8Array>, signal: AbortSignal): Promise<void> {
    const { gate, link } = this;
    try {
      await link.hold(gate.pass(jobBytesOf(shipment.items), () => this.add(shipment), signal));
    } catch (error) {
      throw signal.aborted ? error : link.report(error);
    }
  }

  private async add(shipment: Shipment<Uint8Array>): Promise<void> {
    const { id, partition, group } = shipment;
    const previous = this.lastSent.get(partition);
    // A journal syncs a batch's seal before it is sent, and with it the end of the batch before.
    // So that one can never be sent again, and one receipt for each partition is enough.
    if (previous !== undefined && previous !== id) {
      // One that is not removed expires.
      this.link.client.del(this.queues.receiptKey(partition, previous)).catch(() => undefined);
    }
    // The first may come from a journal, after a run in which its add was cut short. So may any
    // group's, since the groups of a partition are replayed side by side.
    if (previous === undefined || group !== undefined)
      await this.queues.removeHalfAdded(partition, id);
    await this.queues.add(
      partition,
      id,
      toJobData({ ...shipment, merges: this.merges || undefined }),
    );
    this.lastSent.set(partition, id);
  }
}
