import { AsyncResource } from 'node:async_hooks';

interface Observer<T> {
  next(value: T): void;
  error(error: unknown): void;
  complete(): void;
}

/**
 * Takes one step of an iterator. It gives `emit` the value at the moment of taking it, so that no
 * unsubscribe can come in between.
 */
type Pull<T> = (emit: (value: T) => void) => Promise<IteratorResult<unknown>>;

/**
 * Lets RxJS end `source` at an unsubscribe. Given a plain async iterable, `from` notices that only
 * after it has taken one more value, which nobody gets. It prefers this protocol to iterating.
 */
export function makeObservable<T>(source: object, pull: Pull<T>, end: () => unknown): void {
  const subscribe = (observer: Observer<T>): { unsubscribe: () => unknown } => {
    const scope = new AsyncResource('PartitionedBuffer').emitDestroy();
    const emit = (value: T): void => scope.runInAsyncScope(() => observer.next(value));
    const run = async (): Promise<void> => {
      while (!(await pull(emit)).done);
      observer.complete();
    };
    Promise.resolve()
      .then(run)
      .catch((error: unknown) => observer.error(error));
    return { unsubscribe: end };
  };
  // RxJS looks for the symbol if a polyfill had defined it when RxJS was loaded.
  for (const key of ['@@observable', (Symbol as { observable?: symbol }).observable]) {
    if (key === undefined) continue;
    Object.defineProperty(source, key, { value: () => ({ subscribe }), configurable: true });
  }
}
