import type { GivenOptions } from '../options/settings.js';
import type { DeadLetterHandler } from '../model/dead-letter.js';
import type { BatchContext, Interceptor, Processor } from '../model/batch-context.js';

/** Replaces the options of the same names. */
export interface HandlerOverrides<T> {
  readonly processor?: Processor<T>;
  readonly onDeadLetter?: DeadLetterHandler<T>;
}

/** The user's processor and dead-letter handler, which Nest supplies only after boot. */
export class Handlers<T> {
  readonly meta: unknown;
  onDeadLetter: DeadLetterHandler<T> | undefined;
  private processor: Processor<T> | undefined;
  private interceptors: readonly Interceptor[] = [];

  constructor({ processor, onDeadLetter, meta }: GivenOptions) {
    this.processor = processor;
    this.onDeadLetter = onDeadLetter;
    this.meta = meta;
  }

  get hasProcessor(): boolean {
    return this.processor !== undefined;
  }

  override({ processor, onDeadLetter }: HandlerOverrides<T>): void {
    this.processor = processor ?? this.processor;
    this.onDeadLetter = onDeadLetter ?? this.onDeadLetter;
  }

  intercept(interceptor: Interceptor): () => void {
    this.interceptors = [...this.interceptors, interceptor];
    return () => {
      this.interceptors = this.interceptors.filter((other) => other !== interceptor);
    };
  }

  process(items: T[], context: BatchContext, depth = 0): unknown {
    const { processor, interceptors } = this;
    if (depth >= interceptors.length) return processor!(items, context);
    return interceptors[depth]!(context, () => this.process(items, context, depth + 1));
  }
}
