import { EventEmitter } from 'node:events';
// As namespaces, since a name that an old version lacks would fail before the check could run.
import * as bullmq from 'bullmq';
import * as ioredis from 'ioredis';
import { checkPeer } from '../flow/peers/check-peer.js';

const neededBy = 'nestjs-partitioned-buffer/bullmq';
checkPeer({ neededBy, name: 'bullmq', oldest: '5.57.0' });
checkPeer({ neededBy, name: 'ioredis', oldest: '5.3.2' });

export const { WaitingError } = bullmq;
export const { Redis } = ioredis;
export type Redis = ioredis.Redis;

/**
 * The last argument of each `Queue` and `Worker`. Without it BullMQ 6 would use whatever the app
 * gave to `setDefaultBackendFactory`. BullMQ 5 has only Redis, and there it is undefined.
 */
export const redisBackend = bullmq.createRedisBackend;

/**
 * In BullMQ 5, a queue or worker that is closed before it has ever connected drops its error
 * listeners and then emits an error, which would end the process. This has it keep them.
 */
export function surviveEarlyClose(owner: bullmq.QueueBase): void {
  for (const name of ['connection', 'blockingConnection']) {
    const connection: unknown = Reflect.get(owner, name);
    if (connection instanceof EventEmitter) connection.removeAllListeners = () => connection;
  }
}
