// A use of a private name, as written or as TypeScript, SWC, Babel and esbuild compile it down.
const PRIVATE_USE = /\.#[\p{ID_Start}_$]|_class_?private_?field|__private(Get|Add)/iu;

const verdicts = new WeakMap<object, boolean>();

/** Whether a class, or one that it extends, uses `#private` names. Only its source can tell. */
export function hasPrivateFields(prototype: object | null): boolean {
  if (prototype === null) return false;
  let verdict = verdicts.get(prototype);
  if (verdict === undefined) {
    const { constructor } = prototype;
    verdict =
      (typeof constructor === 'function' &&
        PRIVATE_USE.test(Function.prototype.toString.call(constructor))) ||
      hasPrivateFields(Object.getPrototypeOf(prototype) as object | null);
    verdicts.set(prototype, verdict);
  }
  return verdict;
}

/** `Date`, `Promise`, `Object`: what the value calls itself, in any realm. */
export function kindOf(value: object): string {
  return Object.prototype.toString.call(value).slice('[object '.length, -1);
}

export function instanceName(value: object): string {
  const name: unknown = (Object.getPrototypeOf(value) as object | null)?.constructor?.name;
  return `an instance of ${typeof name === 'string' && name !== '' ? name : 'an unnamed class'}`;
}
