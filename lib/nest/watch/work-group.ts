/** Counts the unfinished work that a shutdown waits for together. */
export class WorkGroup {
  /** Observables that may never end, so that they get only the grace of a stream. */
  streams = 0;
  private readonly counts = new Map<string, number>();

  add(name: string, change: 1 | -1): void {
    this.counts.set(name, this.countOf(name) + change);
  }

  countOf(name: string): number {
    return this.counts.get(name) ?? 0;
  }

  /** The names of what still runs, streams aside. */
  running(): string[] {
    return [...this.counts.keys()].filter((name) => this.countOf(name) > 0);
  }
}
