import { isUtf8 } from 'node:buffer';
import { BadRequestException } from '@nestjs/common';

/** The options of Express's JSON parser. */
export const jsonBody = {
  limit: '1mb',
  // Whatever the Content-Type says, since `curl -d` and `sendBeacon` do not call it JSON.
  type: (): boolean => true,
  // The parser would turn each bad byte into U+FFFD, and so merge different users.
  verify(_request: unknown, _response: unknown, body: Buffer, charset: string): void {
    if (charset === 'utf-8' && (!isUtf8(body) || body.includes(0))) {
      throw new BadRequestException('The body must be JSON in UTF-8, and is in another encoding.');
    }
  },
};
