import { isUtf8 } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import { BadRequestException } from '@nestjs/common';

export const EMPTY_BODY = 'The body is empty; send { user, page, at } or an array of them.';

/** The options of Express's JSON parser. */
export const jsonBody = {
  limit: '1mb',
  // Whatever the Content-Type says, since `curl -d` and `sendBeacon` do not call it JSON.
  // An empty body, which the parser would take for {}, is left for its route to judge.
  type: ({ headers }: IncomingMessage): boolean => headers['content-length'] !== '0',
  verify(_request: unknown, _response: unknown, body: Buffer, charset: string): void {
    if (body.toString().trim() === '') throw new BadRequestException(EMPTY_BODY);
    // The parser would turn each bad byte into U+FFFD, and so merge different users.
    if (charset === 'utf-8' && (!isUtf8(body) || body.includes(0))) {
      throw new BadRequestException('The body must be JSON in UTF-8, and is in another encoding.');
    }
  },
};
