import { isPlainObject } from '../../core/model/key-id.js';

/** Options that only the buffer's constructor will check. */
export type OptionBag = Readonly<Record<string, unknown>>;

const NESTED = ['flushOn', 'jitter', 'retry'];

/** The options whose name passes `keep`. One that is `undefined` counts as not given. */
export function given(options: object, keep: (key: string) => boolean = () => true): OptionBag {
  const entries = Object.entries(options);
  return Object.fromEntries(entries.filter(([key, value]) => value !== undefined && keep(key)));
}

/** `over` on top of `under`; `flushOn`, `jitter` and `retry` key by key. */
export function mergeOptions(under: OptionBag, over: object): OptionBag {
  const merged = { ...given(under), ...given(over) };
  for (const key of NESTED) {
    const [lower, upper] = [under[key], merged[key]];
    if (isPlainObject(lower) && isPlainObject(upper))
      merged[key] = { ...given(lower), ...given(upper) };
  }
  return merged;
}

/** Plain objects and arrays compare by content; functions and class instances by identity. */
export function sameOptions(a: unknown, b: unknown, depth = 8): boolean {
  if (Object.is(a, b)) return true;
  // Only a cyclic `meta` gets this deep.
  if (depth === 0) return false;
  if (!(Array.isArray(a) && Array.isArray(b)) && !(isPlainObject(a) && isPlainObject(b)))
    return false;
  const [left, right] = [given(a), given(b)];
  const keys = Object.keys({ ...left, ...right });
  return keys.every((key) => sameOptions(left[key], right[key], depth - 1));
}
