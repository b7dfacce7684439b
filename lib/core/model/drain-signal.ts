/** Says whether the buffer is shutting down, from when on nothing waits longer than it must. */
export interface DrainSignal {
  readonly hasBegun: boolean;
  /** Until its deadline; `Infinity` before it begins. */
  readonly remainingMs: number;
  /** Calls back as it begins, unless the returned function is called first. */
  onBegin(listener: () => void): () => void;
}
