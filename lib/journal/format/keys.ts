/** A key's first letter. Segments sort last, so a scan knows all about a record when it meets it. */
const Prefix = { seal: 'b', cause: 'c', removals: 'd', parking: 'p', segment: 's' } as const;

/** All keys lie between these two. */
export const FIRST_KEY = '!';
export const LAST_KEY = '~';

const hex = (n: number, digits = 12): string => n.toString(16).padStart(digits, '0');

export const sealKey = (batchId: string): string => `${Prefix.seal}/${batchId}`;

export const causeKey = (name: string): string => `${Prefix.cause}/${name}`;

export const removalsKey = (segment: number): string => `${Prefix.removals}/${hex(segment)}`;

export const parkingKey = (sequence: number): string => `${Prefix.parking}/${hex(sequence)}`;

export function segmentKey(segment: number, slots: number): string {
  return `${Prefix.segment}/${hex(segment)}/${hex(slots, 3)}`;
}

export type ParsedKey =
  | { readonly kind: 'seal'; readonly batchId: string }
  | { readonly kind: 'cause'; readonly name: string }
  | { readonly kind: 'removals'; readonly segment: number }
  | { readonly kind: 'parking'; readonly sequence: number }
  | { readonly kind: 'segment'; readonly segment: number; readonly slots: number };

/** Undefined for a key that this format never writes. */
export function parseKey(key: string): ParsedKey | undefined {
  const [first = NaN, slots = NaN] = key
    .slice(2)
    .split('/', 2)
    .map((part) => parseInt(part, 16));
  if (key === sealKey(key.slice(2))) return { kind: 'seal', batchId: key.slice(2) };
  if (!(first >= 0)) return undefined;
  if (key === causeKey(key.slice(2))) return { kind: 'cause', name: key.slice(2) };
  if (key === removalsKey(first)) return { kind: 'removals', segment: first };
  if (key === parkingKey(first)) return { kind: 'parking', sequence: first };
  if (slots >= 0 && key === segmentKey(first, slots)) {
    return { kind: 'segment', segment: first, slots };
  }
  return undefined;
}
