import type { Deliverer, OutcomeListener } from '../deliver/deliverer.js';
import type { LetterHandover } from '../deliver/letter-handover.js';
import { Batch } from '../model/batch.js';
import type { DeadLetter } from '../model/dead-letter.js';
import { BufferAbortedError } from '../model/errors/errors.js';
import { spell } from '../model/key-id.js';
import type { AdapterHost } from '../model/ports/adapter-host.js';
import type { Shipment, TransportHost } from '../model/ports/transport.js';
import { QueueRecord, RecordList } from '../model/record.js';
import type { BufferLog } from '../runtime/buffer-log.js';
import { detached } from '../runtime/detached.js';

type KeptLetter<T> = DeadLetter<T> & { readonly index: number };

/**
 * Takes batches that came through the transport to the processor. They are in no store and no
 * ledger here: the instance that wrote them counted them, and the transport holds them.
 */
export class Consumer<T> {
  constructor(
    private readonly host: AdapterHost & { readonly log: BufferLog },
    private readonly newRetryLoop: (listener: OutcomeListener<T>) => Deliverer<T>,
    private readonly handover: Pick<LetterHandover<T>, 'offer' | 'announce'>,
  ) {}

  asHost(): TransportHost {
    return {
      ...this.host,
      process: (shipment, signal) => detached(() => this.process(shipment as Shipment<T>, signal)),
      deadLetter: (letters) => this.deadLetter(letters as DeadLetter<T>[]),
      keyOf: (entry) => spell(this.host.buffer, (entry as { key: unknown }).key),
    };
  }

  private async process(shipment: Shipment<T>, signal: AbortSignal): Promise<KeptLetter<T>[]> {
    const { id, partition, trigger, bytes, items } = shipment;
    const { buffer, type, log } = this.host;
    const aborted = (): Error => new BufferAbortedError(buffer, 'the batch', signal.reason);
    if (signal.aborted) throw aborted();

    const kept: KeptLetter<T>[] = [];
    const loop = this.newRetryLoop({
      failed: async (batch, reason) => {
        const letters = batch.toLetters(reason);
        if (await this.deadLetter(letters)) return;
        batch.list.records().forEach(({ route }, i) => kept.push({ ...letters[i]!, index: route }));
      },
    });
    const abandon = (): void => void loop.abandon(aborted());
    // A record's route is free to hold the item's index, which then survives any division.
    const Received = type === 'queue' ? QueueRecord : ReceivedEntry;
    const records = items.map((item, index) => new Received(index, item));
    signal.addEventListener('abort', abandon);
    const list = new RecordList<T>(records, bytes, 'records');
    const isDone = await loop.deliver(new Batch(id, partition, trigger, list));
    signal.removeEventListener('abort', abandon);
    loop.rest?.();
    log.reportDue();
    if (!isDone) throw aborted();
    return kept.sort((a, b) => a.index - b.index);
  }

  private async deadLetter(letters: readonly DeadLetter<T>[]): Promise<boolean> {
    const isTaken = await this.handover.offer(letters);
    this.handover.announce(letters, !isTaken);
    return isTaken;
  }
}

/** Gives each attempt its own Map or Counter entry, as a local batch does. */
class ReceivedEntry<T> extends QueueRecord<T> {
  override toItem(): T {
    return { ...super.toItem() };
  }
}
