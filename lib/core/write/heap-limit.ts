import type { Clock, Timer } from '../../flow/clock/clock.js';
import type { Ledger } from '../model/ledger.js';
import type { HeapGauge } from '../runtime/heap.js';

/** A smaller buffer is not what fills the heap. */
const MIN_ITEMS = 10_000;
const WRITES_PER_LOOK = 1024;
/** A sink that has taken nothing for this long counts as failing, though no call has ended. */
const STALL_MS = 500;
const REFRESH_MS = 1000;

/** Makes a large buffer that cannot deliver count as full, before it exhausts the heap. */
export class HeapLimit {
  isReached = false;
  private nextLook = 0;
  private progress = { processed: 0, at: Infinity };
  private timer: Timer | undefined = undefined;

  constructor(
    private readonly clock: Clock,
    private readonly ledger: Ledger,
    private readonly gauge: Pick<HeapGauge, 'isCritical' | 'isFollowing' | 'close'>,
    private readonly pause: { readonly isOn: boolean },
    private readonly onChange: () => void,
  ) {}

  /** While fewer items than this are held, a write need not ask. */
  get steadyBelow(): number {
    return this.isReached ? 0 : Math.max(MIN_ITEMS, this.ledger.held + WRITES_PER_LOOK);
  }

  update(): void {
    const { held, written } = this.ledger;
    if (held < MIN_ITEMS) {
      if (this.progress.at < Infinity) this.close();
    } else if (written >= this.nextLook || (this.isReached && !this.isFailing())) {
      this.look();
    }
  }

  close(): void {
    this.progress.at = Infinity;
    this.rest();
  }

  private isFailing(): boolean {
    const { processed, inFlight, parked, retrying } = this.ledger;
    const now = this.clock.now();
    const { progress } = this;
    const isIdle = inFlight + parked === 0;
    if (processed !== progress.processed || now < progress.at || isIdle) {
      this.progress = { processed, at: now };
    }
    return retrying.size > 0 || this.pause.isOn || now - this.progress.at >= STALL_MS;
  }

  private look(): void {
    this.nextLook = this.ledger.written + WRITES_PER_LOOK;
    if (!this.isFailing()) return this.rest();
    this.isReached = this.gauge.isCritical();
    if (this.timer !== undefined || !this.gauge.isFollowing) return;
    this.timer = this.clock.setTimer(() => {
      this.timer = undefined;
      this.look();
      this.onChange();
    }, REFRESH_MS);
    this.timer.unref();
  }

  private rest(): void {
    this.isReached = false;
    this.timer = void this.timer?.cancel();
    this.gauge.close();
  }
}
