import type { Draft } from '../../write/draft.js';
import type { Packing } from '../../write/packer.js';
import type { Engine } from '../../engine/engine.js';
import type { Contents } from '../../lanes/contents.js';
import { ItemSlot, type Slot } from '../../lanes/slot.js';

class ItemDraft<T> implements Draft<T> {
  readonly items = 1;
  readonly bytes: number;
  private readonly packing: Packing | undefined;

  constructor(
    private readonly engine: Engine<T>,
    readonly item: T,
    readonly route: number,
  ) {
    this.packing = engine.packer.isNeeded ? engine.packer.pack(item) : undefined;
    this.bytes = this.packing?.bytes ?? 0;
  }

  get subject(): T {
    return this.item;
  }

  again(): Draft<T> {
    return this;
  }

  commit(isAwaited: boolean): Slot<T> | undefined {
    const { engine, route, item, packing } = this;
    if (packing === undefined && !isAwaited) {
      engine.stock.add(route, item);
      return undefined;
    }
    const slot = new ItemSlot(route, item);
    engine.stock.addSlot(slot, packing);
    return slot;
  }
}

/** A Queue's items know nothing of each other, so it has nothing to keep track of. */
export class QueueContents<T> implements Contents<T> {
  readonly type = 'queue';

  constructor(private readonly engine: Engine<T>) {}

  draft(item: T, partitionKey: unknown): Draft<T> {
    return new ItemDraft(this.engine, item, this.engine.router.routeOf(item, partitionKey));
  }

  redraft(slot: Slot<T>): Draft<T> {
    return new ItemDraft(this.engine, slot.toItem(), slot.route);
  }

  restore(item: T, route: number): { slot: Slot<T> } {
    return { slot: new ItemSlot(route, item) };
  }

  restoreParked(item: T, route: number): Slot<T> {
    return new ItemSlot(route, item);
  }

  isSuperseded(): boolean {
    return false;
  }

  release(): void {}

  forget(): void {}

  reconcile(): void {}
}
