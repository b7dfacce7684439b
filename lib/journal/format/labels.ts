import { DEFAULT_CODEC_ID } from '../../core/model/ports/codec.js';
import { restoreGroup, storeGroup, type StoredGroup } from './groups.js';

/** What a frame says of its record beside the route. Format 1 said none of it. */
export interface LabelFields {
  readonly group?: string | number;
  readonly isConditional?: boolean;
  /** The `id` of the codec that made the payload. */
  readonly codec?: string;
}

/** Those fields, with the form that they take in a frame. Many records share one. */
export interface Label extends LabelFields {
  readonly flags: number;
  /** What comes before the payload: nothing, or a length and that much JSON. */
  readonly prefix: Buffer;
}

const Flag = { prefix: 1, conditional: 2, unconditional: 4, defaultCodec: 8 } as const;
const LENGTH_BYTES = 4;
const MAX_REMEMBERED = 20_000;
const NO_PREFIX = Buffer.alloc(0);

export const NO_LABEL: Label = { flags: 0, prefix: NO_PREFIX };

const WITHOUT_PREFIX = Array.from({ length: 64 }, (_, flags) => parse(flags, NO_PREFIX));
const parsed = new Map<string, Label>();

/** The label of a frame, from its flags and all that follows its header. */
export function readLabel(flags: number, body: Buffer): Label {
  if ((flags & Flag.prefix) === 0) return WITHOUT_PREFIX[flags]!;
  const end = LENGTH_BYTES + body.readUInt32LE();
  const key = `${flags}${body.toString('latin1', LENGTH_BYTES, end)}`;
  return parsed.get(key) ?? remember(parsed, key, parse(flags, Buffer.from(body.subarray(0, end))));
}

/** Makes the labels of the records that one codec writes. */
export class LabelMaker {
  /** By group: the labels of an entry that is conditional, that is not, and of any other record. */
  private readonly byGroup = new Map<LabelFields['group'], Label[]>();
  private readonly ungrouped: Label[];

  constructor(private readonly codec: string | undefined) {
    this.ungrouped = this.make(undefined);
  }

  of(group: LabelFields['group'], isConditional: boolean | undefined): Label {
    const labels =
      group === undefined
        ? this.ungrouped
        : (this.byGroup.get(group) ?? remember(this.byGroup, group, this.make(group)));
    return labels[isConditional === undefined ? 2 : isConditional ? 0 : 1]!;
  }

  private make(group: LabelFields['group']): Label[] {
    const isDefault = this.codec === DEFAULT_CODEC_ID;
    const codec = isDefault ? undefined : this.codec;
    let flags = isDefault ? Flag.defaultCodec : 0;
    let prefix = NO_PREFIX;
    if (group !== undefined || codec !== undefined) {
      const json = Buffer.from(JSON.stringify({ group: storeGroup(group), codec }));
      prefix = Buffer.concat([Buffer.alloc(LENGTH_BYTES), json]);
      prefix.writeUInt32LE(json.length);
      flags |= Flag.prefix;
    }
    return [Flag.conditional, Flag.unconditional, 0].map((flag) => parse(flags | flag, prefix));
  }
}

function parse(flags: number, prefix: Buffer): Label {
  const json = prefix.length > 0 ? prefix.toString('utf8', LENGTH_BYTES) : '{}';
  const { group, codec } = restoreGroup(
    JSON.parse(json) as { group?: StoredGroup; codec?: string },
  );
  const isKnown = (flags & (Flag.conditional | Flag.unconditional)) !== 0;
  return {
    flags,
    prefix,
    group,
    isConditional: isKnown ? (flags & Flag.conditional) !== 0 : undefined,
    codec: flags & Flag.defaultCodec ? DEFAULT_CODEC_ID : codec,
  };
}

function remember<K, V>(cache: Map<K, V>, key: K, value: V): V {
  if (cache.size >= MAX_REMEMBERED) cache.clear();
  cache.set(key, value);
  return value;
}
