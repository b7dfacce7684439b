/** How a call that a breaker let through ended. */
export type Verdict =
  { readonly kind: 'success' | 'none' } | { readonly kind: 'error'; readonly error: unknown };

/** Leave to make one call. End it with `succeed`, `fail` or `release`; only the first counts. */
export class BreakerPass {
  private hasEnded = false;

  constructor(
    private readonly isCurrent: () => boolean,
    private readonly onEnd: (verdict: Verdict) => void,
  ) {}

  /** Whether the breaker has changed state since it gave this pass. If so, no verdict counts. */
  get isStale(): boolean {
    return !this.isCurrent();
  }

  succeed(): void {
    this.end({ kind: 'success' });
  }

  /** Counts against the breaker, unless its `isFailure` says otherwise. */
  fail(error: unknown): void {
    this.end({ kind: 'error', error });
  }

  /** Gives the pass back with no verdict. */
  release(): void {
    this.end({ kind: 'none' });
  }

  private end(verdict: Verdict): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    if (this.isCurrent()) this.onEnd(verdict);
  }
}
