export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function qualifiedName({ schema, name }: { schema: string; name: string }): string {
  return `${quoteName(schema)}.${quoteName(name)}`;
}

/**
 * A statement's parameters. Each is used once and in order, so that a client which wants `?` can
 * replace them one for one.
 */
export class Parameters {
  readonly values: string[] = [];

  add(value: string, type = 'text'): string {
    return `$${this.values.push(value)}::${type}`;
  }
}
