import { Packr } from 'msgpackr';
import { type Codec, DEFAULT_CODEC_ID, refusePromise } from '../core/model/ports/codec.js';
import { BufferError } from '../flow/errors/buffer.error.js';
import { checkOptions } from '../flow/options/check-options.js';
import { flag } from '../flow/options/checks.js';
import { checkPeer } from '../flow/peers/check-peer.js';
import { ClassRules } from './class-rules.js';
import { type CodecType, typesCheck } from './codec-types.js';
import { fromWire, type Reviver } from './from-wire.js';
import { Refusal } from './refusal.js';
import { toWire } from './to-wire.js';

export interface MsgpackCodecOptions {
  /** Classes whose instances come back as themselves. Others come back as plain objects. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- Each entry has types of its own.
  readonly types?: readonly CodecType<any, any>[];
  /** Whether to refuse an instance of a class that is not in `types`. Default: false. */
  readonly strict?: boolean;
}

checkPeer({ neededBy: "nestjs-partitioned-buffer's codec", name: 'msgpackr', oldest: '1.11.5' });

// Without records, no value leans on a structure that another one defined.
const packr = new Packr({
  useRecords: false,
  variableMapSize: true,
  useBigIntExtension: true,
  copyBuffers: true,
});
const scratch = Buffer.alloc(4096);

/**
 * The default codec, MessagePack, with classes of your choice. It refuses a value that would lose
 * data, and says where. It reads all that it wrote with fewer `types`.
 */
export function msgpackCodec(options?: MsgpackCodecOptions): Codec {
  const checks = { types: typesCheck, strict: flag };
  const { types = [], strict = false } = checkOptions('msgpackCodec', options, checks);
  const rules = new ClassRules(types, strict);
  const revive = reviverOf(types);
  return {
    id: DEFAULT_CODEC_ID,
    encode(value) {
      try {
        return packr.pack(toWire(value, [], rules));
      } catch (error) {
        throw error instanceof Refusal ? error.toError() : error;
      }
    },
    decode: (bytes) => unpack(bytes, revive),
  };
}

/** What a journal and a transport use when they are given no codec. */
export const defaultCodec: Codec = msgpackCodec();

/** Decodes what any `msgpackCodec` wrote. */
export function unpack(bytes: Uint8Array, revive: Reviver): unknown {
  try {
    return fromWire(packr.unpack(sourceFor(bytes), bytes.length), revive);
  } catch (error) {
    if (error instanceof BufferError) throw error;
    // msgpackr's error is no `cause`, since it quotes what it has read.
    throw new BufferError('BUFFER_UNDECODABLE', 'the bytes were not made by the default codec');
  }
}

/**
 * msgpackr adds a DataView to each buffer that it is given, which takes longer than reading a small
 * value. So those are copied into one that has its view, and others get a buffer of their own.
 */
function sourceFor(bytes: Uint8Array): Buffer {
  if (bytes.length > scratch.length)
    return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  scratch.set(bytes);
  return scratch;
}

function reviverOf(types: readonly CodecType[]): Reviver {
  const byName = new Map(types.map((type) => [type.name, type]));
  return (name, stored) => {
    const type = byName.get(name);
    if (type === undefined) {
      throw new BufferError('BUFFER_UNDECODABLE', `the type "${name}" is not in the codec's types`);
    }
    try {
      const instance = type.decode(stored);
      // A listed class may have a `then` of its own.
      if (instance instanceof Promise) refusePromise(instance, 'decode');
      return instance;
    } catch (cause) {
      throw new BufferError('BUFFER_UNDECODABLE', `decode of the type "${name}" threw`, { cause });
    }
  };
}
