/// <reference lib="es2024.string" />
import { types } from 'node:util';
import type { ClassRules } from './class-rules.js';
import { hasPrivateFields, instanceName, kindOf } from './hidden-state.js';
import { fieldStep, Refusal, StrictRefusal } from './refusal.js';
import { Tag, VIEWS } from './tags.js';

const MAX_DEPTH = 200;
const TOO_DEEP = `nesting deeper than ${MAX_DEPTH} levels`;
const BYTE_ORDER_MARK = 0xfeff;
/** What an error may have from its class, as a DOMException does. */
const ERROR_FIELDS = ['name', 'message', 'stack', 'code', 'cause'];

/** The objects that hold the value in hand, from the item down. */
type Path = object[];

/** A copy of `value` made only of what msgpackr returns unchanged. Throws a {@link Refusal}. */
export function toWire(value: unknown, path: Path, rules: ClassRules): unknown {
  if (typeof value === 'string') {
    return survivesUtf8(value) ? value : tagged(Tag.utf16, bytesOf(Buffer.from(value, 'utf16le')));
  }
  if (typeof value === 'number') return Object.is(value, -0) ? tagged(Tag.negativeZero) : value;
  if (typeof value === 'function') throw new Refusal('a function');
  if (typeof value === 'symbol') throw new Refusal('a symbol');
  if (typeof value !== 'object' || value === null) return value;

  // Left to the limit on depth, a cycle would have all that it passes copied a hundred times.
  for (let at = 0; at < path.length; at++) {
    if (path[at] === value) throw new Refusal('a circular reference');
  }
  if (path.push(value) > MAX_DEPTH) throw new Refusal(TOO_DEEP);
  const wire = fromObject(value, path, rules);
  path.pop();
  return wire;
}

function fromObject(value: object, path: Path, rules: ClassRules): unknown {
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype || prototype === Array.prototype || prototype === null) {
    return Array.isArray(value)
      ? fromArray(value, path, rules)
      : fromFields({ ...value }, path, rules);
  }
  const type = rules.typeOf(prototype);
  if (type !== undefined) {
    const data = type.encode(value);
    if (data === value) throw new Refusal(TOO_DEEP);
    return tagged(Tag.listed, toWire(type.name, path, rules), toWire(data, path, rules));
  }
  const wire = fromInstance(value, prototype, path, rules);
  if (!Buffer.isBuffer(value)) rules.checkUnlisted(value, prototype);
  return wire;
}

function tagged(tag: number, ...parts: unknown[]): unknown[] {
  return [undefined, tag, ...parts];
}

function survivesUtf8(text: string): boolean {
  return text.isWellFormed() && text.charCodeAt(0) !== BYTE_ORDER_MARK;
}

function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}

/** Converts a copy of a collection's members in place. */
function fromMembers(
  copy: unknown[],
  path: Path,
  rules: ClassRules,
  step: (index: number) => string,
): unknown[] {
  let index = 0;
  try {
    for (; index < copy.length; index++) copy[index] = toWire(copy[index], path, rules);
  } catch (error) {
    throw Refusal.within(error, step(index));
  }
  return copy;
}

const arrayStep = (index: number): string => `[${index}]`;
const setStep = (index: number): string => `.<member ${index}>`;
const mapStep = (index: number): string => `.<${index % 2 ? 'value' : 'key'} ${index >> 1}>`;

function fromArray(array: unknown[], path: Path, rules: ClassRules): unknown[] {
  for (let index = 0; index < array.length; index++) {
    if (!(index in array)) throw new Refusal('an array with holes');
  }
  const copy = Object.values(array);
  if (copy.length !== array.length) throw new Refusal('an array with named properties');
  fromMembers(copy, path, rules, arrayStep);
  return copy.length > 0 && copy[0] === undefined ? tagged(Tag.array, copy) : copy;
}

/** Converts a copy of an object's fields in place. Being a copy, it runs no getter twice. */
function fromFields(copy: Record<string, unknown>, path: Path, rules: ClassRules): unknown {
  if (Object.getOwnPropertySymbols(copy).length > 0) throw new Refusal('a symbol as a key');
  let awkward = false;
  let key = '';
  try {
    // V8 reads fields faster in this form than through Object.keys, and makes no list.
    for (key in copy) {
      if (!Object.prototype.hasOwnProperty.call(copy, key)) continue;
      const field = copy[key];
      const wire = toWire(field, path, rules);
      if (wire !== field) copy[key] = wire;
      awkward ||= key === '__proto__' || key === 'constructor' || !survivesUtf8(key);
    }
  } catch (error) {
    throw Refusal.within(error, fieldStep(key, Object.keys(copy).indexOf(key)));
  }
  if (!awkward) return copy;
  const pairs = Object.keys(copy).flatMap((name) => [toWire(name, path, rules), copy[name]]);
  return tagged(Tag.object, pairs);
}

function fromInstance(value: object, prototype: object, path: Path, rules: ClassRules): unknown {
  if (Array.isArray(value)) return fromArray(value, path, rules);
  if (ArrayBuffer.isView(value)) return fromView(value);
  if (isError(value)) return fromError(value, path, rules);
  if (hasPrivateFields(prototype)) throw new Refusal(`${instanceName(value)} with private fields`);

  const fields = { ...value };
  const hasFields = Object.keys(fields).length > 0;
  const builtIn = fromBuiltIn(value, path, rules);
  if (builtIn !== undefined) {
    if (hasFields) throw new Refusal(`${instanceName(value)} with properties of its own`);
    return builtIn;
  }
  if (kindOf(value) !== 'Object') throw new Refusal(instanceName(value));
  if (!isRoot(prototype)) {
    if (!hasFields) throw new Refusal(`${instanceName(value)} with no visible state`);
    if (inheritsFields(value)) throw new Refusal('an object with inherited properties');
  }
  return fromFields(fields, path, rules);
}

/** Another realm's `Object.prototype`, or the empty one that parsers give their dictionaries. */
function isRoot(prototype: object): boolean {
  return Object.getPrototypeOf(prototype) === null && Object.keys(prototype).length === 0;
}

/** Defaults on a class's prototype are not the instance's data; those of `Object.create(x)` are. */
function inheritsFields(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object;
  return !Object.hasOwn(prototype, 'constructor') && Object.keys(prototype).length > 0;
}

function fromBuiltIn(value: object, path: Path, rules: ClassRules): unknown[] | undefined {
  if (types.isDate(value)) return tagged(Tag.date, value.getTime());
  if (types.isMap(value)) {
    return tagged(Tag.map, fromMembers([...value].flat(), path, rules, mapStep));
  }
  if (types.isSet(value)) return tagged(Tag.set, fromMembers([...value], path, rules, setStep));
  if (types.isArrayBuffer(value)) return tagged(Tag.arrayBuffer, new Uint8Array(value));
  if (types.isRegExp(value))
    return tagged(Tag.regExp, toWire(value.source, path, rules), value.flags);
  return undefined;
}

function fromView(view: ArrayBufferView): unknown {
  if (Buffer.isBuffer(view)) return bytesOf(view);
  const kind = kindOf(view);
  if (!VIEWS.has(kind)) throw new Refusal(instanceName(view));
  return tagged(Tag.view, kind, bytesOf(view));
}

/** A DOMException need not be a native error, nor is one whose class is an old-style function. */
function isError(value: object): boolean {
  return types.isNativeError(value) || value instanceof Error || kindOf(value) === 'DOMException';
}

/**
 * An error keeps its message, stack and cause where a spread does not see them. Its fields are
 * another library's doing, and may lead to sockets and schemas, so one that cannot be stored is
 * left out.
 */
function fromError(error: object, path: Path, rules: ClassRules): unknown[] {
  const [hidden, visible]: [unknown[], unknown[]] = [[], []];
  const inherited = ERROR_FIELDS.filter((key) => key in error);
  const depth = path.length;
  const keys = [...new Set([...Object.getOwnPropertyNames(error), ...inherited])];
  for (const [at, key] of keys.entries()) {
    const pairs = Object.prototype.propertyIsEnumerable.call(error, key) ? visible : hidden;
    try {
      pairs.push(toWire(key, path, rules), toWire(Reflect.get(error, key), path, rules));
    } catch (thrown) {
      if (thrown instanceof StrictRefusal) throw Refusal.within(thrown, fieldStep(key, at));
      path.length = depth;
    }
  }
  return tagged(Tag.error, tagged(Tag.object, hidden), tagged(Tag.object, visible));
}
