import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import {
  PartitionedBufferHealthIndicator,
  PartitionedBufferHealthModule,
} from '../../lib/health/index.js';
import { BufferRegistry, PartitionedBufferModule } from '../../lib/index.js';
import { boot } from '../nest/support.js';

/** Boots these buffers with Terminus. `check` resolves with the indicator's part of its report. */
export async function bootHealth(buffers, options = {}, providers = []) {
  const app = await boot({
    imports: [
      TerminusModule.forRoot({ logger: false }),
      PartitionedBufferHealthModule,
      PartitionedBufferModule.forRoot({ buffers, shutdownTimeoutMs: 0, ...options }),
    ],
    providers,
  });
  const indicator = app.get(PartitionedBufferHealthIndicator);
  const check = async (checkOptions?, method = 'isHealthy') => {
    const report = await app
      .get(HealthCheckService)
      .check([() => indicator[method]('key', checkOptions)])
      .catch((error) => error.getResponse());
    return report.details.key;
  };
  return { app, indicator, check, get: (name?) => app.get(BufferRegistry).get(name) };
}
