import { Packr } from 'msgpackr';
import type { Codec } from '../core/model/ports/codec.js';
import { BufferError } from '../flow/errors/buffer.error.js';
import { fromWire } from './from-wire.js';
import { Refusal } from './refusal.js';
import { toWire } from './to-wire.js';

// Without records, no value leans on a structure that another one defined.
const packr = new Packr({
  useRecords: false,
  variableMapSize: true,
  useBigIntExtension: true,
  copyBuffers: true,
});

/** The default codec: MessagePack. It refuses a value that would lose data, and says where. */
export const msgpackCodec: Codec = {
  encode(value) {
    try {
      return packr.pack(toWire(value, 0));
    } catch (error) {
      throw error instanceof Refusal ? error.toError() : error;
    }
  },

  decode(bytes) {
    try {
      // A view of its own, since msgpackr adds a property to what it is given.
      const view = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
      return fromWire(packr.unpack(view));
    } catch {
      // msgpackr's error is no `cause`, since it quotes what it has read.
      throw new BufferError('BUFFER_UNDECODABLE', 'the bytes were not made by the default codec');
    }
  },
};
