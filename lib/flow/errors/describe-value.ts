const MAX_SHOWN_CHARACTERS = 60;

/** Shows a primitive, and only the kind of anything else, which may hold secrets. */
export function describeValue(value: unknown): string {
  switch (typeof value) {
    case 'string':
      return value.length > MAX_SHOWN_CHARACTERS
        ? `'${value.slice(0, MAX_SHOWN_CHARACTERS)}…'`
        : `'${value}'`;
    case 'bigint':
      return `${value}n`;
    case 'function':
      return 'a function';
    case 'object':
      if (value === null) return 'null';
      return Array.isArray(value) ? 'an array' : 'an object';
    default:
      return String(value);
  }
}
