/**
 * What MessagePack cannot hold exactly is stored as `[undefined, tag, ...parts]`. msgpackr's own
 * extensions are not used for it: they are global, and they miss values from another realm.
 * The numbers are on users' disks, so they never change.
 */
export const Tag = {
  /** An array that itself begins with `undefined`. */
  array: 0,
  /** An object with a key that msgpackr would rename or misread. */
  object: 1,
  negativeZero: 2,
  /** Text that UTF-8, or its decoder, would change. */
  utf16: 3,
  date: 4,
  map: 5,
  set: 6,
  view: 7,
  arrayBuffer: 8,
  regExp: 9,
  error: 10,
  /** An instance of a class in the codec's `types`. */
  listed: 11,
} as const;

/** The views on bytes, other than Buffer, by the name that they are stored under. */
export const VIEWS = new Map<string, new (buffer: ArrayBuffer) => ArrayBufferView>(
  Object.entries({
    DataView,
    Int8Array,
    Uint8Array,
    Uint8ClampedArray,
    Int16Array,
    Uint16Array,
    Int32Array,
    Uint32Array,
    Float32Array,
    Float64Array,
    BigInt64Array,
    BigUint64Array,
  }),
);
