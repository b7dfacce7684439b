import { Batch } from '../model/batch.js';
import type { Bookkeeper } from '../deliver/carrier.js';
import { Courier } from '../deliver/courier.js';
import type { Engine } from './engine.js';
import { BufferAbortedError } from '../model/errors/errors.js';
import type { DeadLetter } from '../model/dead-letter.js';
import { lettersOf } from './letter-post.js';
import type { AdapterHost } from '../model/ports/adapter-host.js';
import type { Shipment, TransportHost } from '../model/ports/transport.js';
import { spell } from '../model/key-id.js';
import { detached } from '../runtime/detached.js';
import { Lot } from '../lanes/lot.js';
import { ItemSlot } from '../lanes/slot.js';

type KeptLetter<T> = DeadLetter<T> & { readonly index: number };

/**
 * Takes batches that came through the transport to the processor. They are in no store and no
 * ledger here: the instance that wrote them counted them, and the transport holds them.
 */
export class Consumer<T> {
  constructor(private readonly engine: Engine<T>) {}

  asHost(host: AdapterHost): TransportHost {
    return {
      ...host,
      process: (shipment, signal) => detached(() => this.process(shipment as Shipment<T>, signal)),
      deadLetter: (letters) => this.deadLetter(letters as DeadLetter<T>[]),
      keyOf: (entry) => spell(host.buffer, (entry as { key: unknown }).key),
    };
  }

  private async process(shipment: Shipment<T>, signal: AbortSignal): Promise<KeptLetter<T>[]> {
    const { id, partition, trigger, bytes, items } = shipment;
    const aborted = (): Error =>
      new BufferAbortedError(this.engine.name, 'the batch', signal.reason);
    if (signal.aborted) throw aborted();

    const kept: KeptLetter<T>[] = [];
    const courier = new Courier(this.engine, this.booksInto(kept));
    const abandon = (): void => void courier.abandon(aborted());
    // A slot's route is free to hold the item's index, which then survives any division.
    const slots = items.map(
      (item, index) => new ReceivedSlot(index, item, this.engine.contents.type),
    );
    signal.addEventListener('abort', abandon);
    const isDone = await courier.deliver(
      new Batch(id, partition, trigger, new Lot<T>(slots, bytes, 'slots')),
    );
    signal.removeEventListener('abort', abandon);
    courier.rest();
    this.engine.runtime.log.reportDue();
    if (!isDone) throw aborted();
    return kept.sort((a, b) => a.index - b.index);
  }

  private booksInto(kept: KeptLetter<T>[]): Bookkeeper<T> {
    return {
      keepsUndelivered: false,
      divided: () => undefined,
      prepare: () => undefined,
      processed: () => undefined,
      failed: async (batch, reason) => {
        const letters = lettersOf(batch, reason);
        if (await this.deadLetter(letters)) return;
        batch.lot.slots().forEach(({ route }, i) => kept.push({ ...letters[i]!, index: route }));
      },
    };
  }

  private async deadLetter(letters: readonly DeadLetter<T>[]): Promise<boolean> {
    const isTaken = await this.engine.post.offer(letters);
    this.engine.post.announce(letters, !isTaken);
    return isTaken;
  }
}

/** Gives each attempt its own Map or Counter entry, as a local batch does. */
class ReceivedSlot<T> extends ItemSlot<T> {
  constructor(
    index: number,
    item: T,
    private readonly type: AdapterHost['type'],
  ) {
    super(index, item);
  }

  override toItem(): T {
    return this.type === 'queue' ? super.toItem() : { ...super.toItem() };
  }
}
