import { types } from 'node:util';

/** What JSON would drop or change becomes an object with one key, such as `{"$bigint":"1"}`. */
export function toJson(value: unknown): unknown {
  if (value === undefined) return { $undefined: true };
  if (typeof value === 'bigint') return { $bigint: String(value) };
  if (typeof value === 'number' && !Number.isFinite(value)) return { $number: String(value) };
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(toJson);
  if (types.isDate(value)) return { $date: value.toJSON() };
  if (types.isMap(value)) return { $map: toJson([...value]) };
  if (types.isSet(value)) return { $set: toJson([...value]) };
  if (types.isRegExp(value)) return { $regExp: String(value) };
  if (types.isArrayBuffer(value)) return toJson(new Uint8Array(value));
  if (ArrayBuffer.isView(value)) {
    const bytes = Buffer.from(value.buffer, value.byteOffset, value.byteLength);
    return { $base64: bytes.toString('base64') };
  }
  if (types.isNativeError(value)) {
    return { $error: toJson({ ...value, name: value.name, message: value.message }) };
  }
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, toJson(field)]));
}
