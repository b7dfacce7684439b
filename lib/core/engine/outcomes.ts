import type { Batch } from '../model/batch.js';
import type { Bookkeeper } from '../deliver/carrier.js';
import type { Engine } from './engine.js';
import { ItemNotProcessedError } from '../model/errors/errors.js';
import type { Outcome } from '../lanes/contents.js';
import type { Lot } from '../lanes/lot.js';
import type { Slot } from '../lanes/slot.js';
import type { DeadLetterReason } from '../model/dead-letter.js';

type FinalOutcome = Exclude<Outcome, 'deadLettered'>;

/** Carries each outcome to all who keep track: ledger, contents, journal, waiters and flushes. */
export class Outcomes<T> implements Bookkeeper<T> {
  constructor(private readonly engine: Engine<T>) {}

  get keepsUndelivered(): boolean {
    return this.engine.journal !== undefined && this.engine.lifecycle.isHurried;
  }

  divided(batches: readonly Batch<T>[]): void {
    this.engine.seals?.write(batches);
  }

  prepare(batch: Batch<T>, halt: { readonly signal: AbortSignal }): Promise<void> | undefined {
    return batch.isSynced ? undefined : this.engine.seals?.sync(batch, halt.signal);
  }

  processed(batch: Batch<T>, returned?: { readonly value: unknown }): void {
    const { ledger, flushes, intake } = this.engine;
    const { lot, partition } = batch;
    if (returned !== undefined) ledger.batches++;
    batch.settle();
    this.settleTaken(lot, 'processed');
    flushes.count(partition, 'processed', lot.size, returned);
    intake.review();
  }

  failed(batch: Batch<T>, reason: DeadLetterReason): Promise<void> {
    return this.engine.deadLetters.take([batch], reason);
  }

  /** Settles items that a run had taken. */
  settleTaken(lot: Lot<T>, outcome: FinalOutcome): void {
    this.engine.ledger.inFlight -= lot.size;
    this.settle(lot, outcome);
  }

  /** Settles items that have left their store. It runs no user code. */
  settle(lot: Lot<T>, outcome: FinalOutcome): void {
    const { ledger, contents, journal, name } = this.engine;
    ledger[outcome] += lot.size;
    ledger.held -= lot.size;
    ledger.bytes -= lot.bytes;
    if (lot.makeup === 'bare') return;
    const slots = lot.slots();
    const isLost = outcome === 'dropped' || outcome === 'removed';
    for (const slot of slots) {
      contents.release(slot, outcome);
      if (slot.waiters)
        tellWaiters(slot, isLost ? new ItemNotProcessedError(name, outcome) : undefined);
    }
    journal?.remove(slots.map((slot) => slot.record!));
  }
}

export function tellWaiters<T>(slot: Slot<T>, error?: Error): void {
  for (const waiter of slot.waiters ?? []) waiter(error);
}
