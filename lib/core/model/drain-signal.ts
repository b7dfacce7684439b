/** Says whether the buffer is shutting down, from when on nothing waits longer than it must. */
export interface DrainSignal {
  readonly hasBegun: boolean;
  /** Whether a script has ended and waits for the buffer alone. A success ends that again. */
  readonly isAtExit: boolean;
  /** Until the deadline of either; `Infinity` if there is none. */
  readonly remainingMs: number;
  /** Calls back as either begins, unless the returned function is called first. */
  onBegin(listener: () => void): () => void;
}
