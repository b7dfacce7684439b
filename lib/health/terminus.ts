// As a namespace, since a name that an old version lacks would fail before the check could run.
import * as terminus from '@nestjs/terminus';
import { checkPeer } from '../flow/peers/check-peer.js';

checkPeer({
  neededBy: 'nestjs-partitioned-buffer/health',
  name: '@nestjs/terminus',
  oldest: '11.0.0',
});

export const { HealthIndicatorService } = terminus;
export type HealthIndicatorService = terminus.HealthIndicatorService;
