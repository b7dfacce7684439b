export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function qualifiedName({ schema, name }: { schema: string; name: string }): string {
  return `${quoteName(schema)}.${quoteName(name)}`;
}

/** It means the same whatever `standard_conforming_strings` is. */
export function quoteText(text: string): string {
  return `E'${text.replace(/['\\]/g, '$&$&')}'`;
}

/** SQL that the server printed, with nothing in its strings that looks like a placeholder. */
export function withoutPlaceholders(sql: string): string {
  return sql.replace(/"[^"]*"|E'(?:[^']|'')*'|'((?:[^']|'')*)'/g, (token, text?: string) => {
    if (text === undefined || !/[?$]/.test(text)) return token;
    return quoteText(text.replaceAll("''", "'")).replaceAll('?', '\\077').replaceAll('$', '\\044');
  });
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
