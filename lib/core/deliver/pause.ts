import type { DrainSignal } from '../model/drain-signal.js';

/** Whether `pause()` is in force. A drain, or the end of a script, ends it. */
export class Pause {
  isOn = false;
  private readonly listeners = new Set<() => void>();

  constructor(private readonly drain: DrainSignal) {
    drain.onBegin(() => this.end());
  }

  begin(): void {
    this.isOn = !this.drain.hasBegun;
  }

  end(): void {
    if (!this.isOn) return;
    this.isOn = false;
    for (const listener of [...this.listeners]) listener();
  }

  /** Calls back at each end, until the returned function is called. */
  onEnd(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }
}
