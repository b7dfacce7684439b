import type { Codec } from '../core/model/ports/codec.js';
import { implementing } from '../flow/options/checks.js';

export const codecCheck = implementing<Codec>(
  'an object with encode and decode methods',
  'encode',
  'decode',
);
