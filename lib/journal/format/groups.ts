/** A group as JSON holds it. A number is text in an array, as JSON has no NaN or Infinity. */
export type StoredGroup = string | [string];

export function storeGroup(group: string | number | undefined): StoredGroup | undefined {
  return typeof group === 'number' ? [String(group)] : group;
}

/** Gives `fields` with its group as it was, and with no such key if it had none. */
export function restoreGroup<T extends { group?: StoredGroup }>({
  group,
  ...rest
}: T): Omit<T, 'group'> & { group?: string | number } {
  if (group === undefined) return rest;
  return { ...rest, group: typeof group === 'string' ? group : Number(group[0]) };
}
