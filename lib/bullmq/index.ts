export type { CodecType } from '../codec/codec-types.js';
export { msgpackCodec, type MsgpackCodecOptions } from '../codec/msgpack-codec.js';
export { bullmqTransport } from './bullmq-transport.js';
export type { BullmqTransportOptions, BullmqWorkerOptions } from './transport-options.js';
export { TransportError, type TransportErrorCode } from './transport.error.js';
