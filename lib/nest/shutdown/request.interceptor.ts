import {
  type CallHandler,
  type ExecutionContext,
  Inject,
  Injectable,
  type NestInterceptor,
} from '@nestjs/common';
import { defer, finalize, type Observable, tap } from 'rxjs';
import { RequestTracker } from './request-tracker.js';

/** Tells the tracker when each handler runs. */
@Injectable()
export class RequestInterceptor implements NestInterceptor {
  constructor(@Inject(RequestTracker) private readonly tracker: RequestTracker) {}

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const response =
      context.getType() === 'http' ? context.getArgByIndex<{ raw?: object }>(1) : undefined;
    const work = response?.raw ?? response ?? {};
    const end = (): void => this.tracker.handlerEnded(work);
    const handled = defer(() => {
      this.tracker.handlerBegan(work);
      return next.handle();
    });
    // The first value counts as the end, since a stream may have no other.
    return handled.pipe(tap(end), finalize(end));
  }
}
