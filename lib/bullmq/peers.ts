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
