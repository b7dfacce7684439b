import { setTimeout } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { BufferRegistry } from 'nestjs-partitioned-buffer';
import { Database } from '../database/database.js';
import { Events } from '../views/buffers.js';

export enum SinkMode {
  Healthy = 'healthy',
  Slow = 'slow',
  Broken = 'broken',
}

const SLOW_MS = 2000;

/** Wraps the database's `query` in a delay or a failure, so that no other code knows of them. */
@Injectable()
export class FaultySink {
  mode = SinkMode.Healthy;

  constructor(database: Database, registry: BufferRegistry) {
    const query = database.query.bind(database);
    database.query = async (sql, parameters) => {
      // A pretended fault ends at shutdown, since the events that it would cost are real.
      const isRunning = registry.get(Events).stats().state === 'running';
      if (isRunning && this.mode === SinkMode.Broken) throw new Error('The sink is broken.');
      if (isRunning && this.mode === SinkMode.Slow) await setTimeout(SLOW_MS);
      return query(sql, parameters);
    };
  }
}
