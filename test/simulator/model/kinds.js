const KEYS = [1, '1', ['t', 1], { a: 1, b: [2] }, 'a', null, true, ['t', '1']];

const copy = (key) =>
  key && typeof key === 'object' ? Object.assign(new key.constructor(), key) : key;

/** A fresh copy each time, since keys are compared by content. */
export const keyAt = (index) => copy(KEYS[index]);

export function mergeValues(previous, next) {
  if (next.isBad) throw new Error('cannot merge');
  return { id: `${previous.id}+${next.id}`, bytes: previous.bytes + next.bytes };
}

/**
 * What tells the kinds apart. `next` is a key's state after a write, or undefined if the write is
 * stale; `print` is equal for equal items.
 */
export const kinds = {
  queue: {
    itemOf: ({ value }) => value,
    sizeOf: (item) => item.bytes,
    print: (item) => `#${item.id}`,
    next: ({ value }) => ({ value }),
  },
  map: {
    isKeyed: true,
    itemOf: ({ key, value, version, updates }) => ({ key: KEYS[key], value, version, updates }),
    sizeOf: (item) => item.value.bytes,
    print: (item) =>
      `${JSON.stringify(item.key)}=#${item.value.id}v${item.version}u${item.updates}`,
    next({ value, version, letter }, waiting, knownVersion, { merge }) {
      if (letter) {
        const { value, version, updates, isPut } = letter;
        return letter.isOutdated ? undefined : { value, version, updates, isPut };
      }
      if (version === undefined) {
        const merged = merge && waiting ? mergeValues(waiting.value, value) : value;
        return { value: merged, version: 0, updates: 0, isPut: true };
      }
      if (version <= knownVersion) return undefined;
      return { value, version, updates: waiting ? waiting.updates + 1 : 0, isPut: waiting?.isPut };
    },
  },
  counter: {
    isKeyed: true,
    itemOf: ({ key, value }) => ({ key: KEYS[key], count: value }),
    sizeOf: (item) => 1 + (Math.abs(item.count) % 7),
    print: (item) => `${JSON.stringify(item.key)}=${item.count}`,
    next: ({ value }, waiting) => ({ value: (waiting?.value ?? 0) + value }),
  },
};
