import type { Transport } from '../core/model/ports/transport.js';
import { BullmqSession } from './bullmq-session.js';
import { type BullmqTransportOptions, checkTransportOptions } from './transport-options.js';

/**
 * Makes the `transport` option, which spreads a buffer over all instances of an app: each batch
 * becomes a BullMQ job, and any instance processes it, in order within its partition.
 * Nothing connects until a buffer uses it, and one value may serve several buffers.
 */
export function bullmqTransport(options: BullmqTransportOptions): Transport {
  const settings = checkTransportOptions(options);
  return {
    role: settings.role,
    codec: settings.codec,
    connect: (host) => new BullmqSession(host, settings),
  };
}
