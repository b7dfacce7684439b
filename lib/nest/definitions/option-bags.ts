/** Options that only the buffer's constructor will check. */
export type OptionBag = Readonly<Record<string, unknown>>;

const NESTED = ['flushOn', 'jitter', 'retry'];

// A test runner's sandbox has an Object.prototype of its own, so the depth of the chain decides.
export function isBag(value: unknown): value is OptionBag {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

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
    if (isBag(lower) && isBag(upper)) merged[key] = { ...given(lower), ...given(upper) };
  }
  return merged;
}

/** Plain objects and arrays compare by content; functions and class instances by identity. */
export function sameOptions(a: unknown, b: unknown, depth = 8): boolean {
  if (Object.is(a, b)) return true;
  // Only a cyclic `meta` gets this deep.
  if (depth === 0) return false;
  if (!(Array.isArray(a) && Array.isArray(b)) && !(isBag(a) && isBag(b))) return false;
  const [left, right] = [given(a), given(b)];
  const keys = Object.keys({ ...left, ...right });
  return keys.every((key) => sameOptions(left[key], right[key], depth - 1));
}
