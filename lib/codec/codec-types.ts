import { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
import { type Check, checkOptions, required } from '../flow/options/check-options.js';
import { callback, satisfying, text } from '../flow/options/checks.js';

/** A class whose instances `msgpackCodec` brings back as themselves. */
export interface CodecType<T = unknown, Stored = unknown> {
  /** Stored with each instance, so it must stay the same for as long as any is stored. */
  readonly name: string;
  /** Exactly this class. A subclass needs an entry of its own. */
  readonly class: { readonly prototype: T };
  /** Returns the instance's data, as anything that the codec can store. */
  encode(instance: T): Stored;
  /** Makes the instance again from what `encode` returned. */
  decode(stored: Stored): T;
}

const TYPE_CHECKS = {
  name: text,
  class: satisfying<CodecType['class']>(
    'must be a class other than Object or Array',
    (value) =>
      typeof value === 'function' &&
      typeof value.prototype === 'object' &&
      value !== Object &&
      value !== Array,
  ),
  encode: callback(),
  decode: callback(),
};

export const typesCheck: Check<readonly CodecType[]> = (types, owner, option) => {
  if (!Array.isArray(types)) throw new BufferOptionsError(owner, option, 'must be an array', types);
  const seen = new Set<unknown>();
  for (const [at, type] of types.entries()) {
    const path = `${option}[${at}]`;
    // Read by name, as the methods may be those of a class.
    const fields = Object.keys(TYPE_CHECKS) as (keyof CodecType)[];
    const given = fields.map((field) => [field, (type as Partial<CodecType> | null)?.[field]]);
    const checked = checkOptions(owner, Object.fromEntries(given), TYPE_CHECKS, path);
    for (const field of fields) required(owner, `${path}.${field}`, checked[field]);
    for (const field of ['name', 'class'] as const) {
      if (seen.has(checked[field])) {
        throw new BufferOptionsError(owner, `${path}.${field}`, 'is listed twice', checked[field]);
      }
      seen.add(checked[field]);
    }
  }
  return types as CodecType[];
};
