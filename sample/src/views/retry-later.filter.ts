import { type ArgumentsHost, Catch, type ExceptionFilter } from '@nestjs/common';
import type { Response } from 'express';
import { BufferClosedError, type BufferError, BufferFullError } from 'nestjs-partitioned-buffer';

/** Passes backpressure on to the client. */
@Catch(BufferFullError, BufferClosedError)
export class RetryLaterFilter implements ExceptionFilter {
  catch({ code, message }: BufferError, host: ArgumentsHost): void {
    const response = host.switchToHttp().getResponse<Response>();
    response.status(503).set('Retry-After', '1').json({ statusCode: 503, code, message });
  }
}
