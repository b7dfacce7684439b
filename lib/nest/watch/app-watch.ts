import type { ModulesContainer } from '@nestjs/core';
import { HandlerMethods } from './handler-methods.js';
import { HttpRequests } from './http-requests.js';
import { HttpServerWatch } from './http-server.js';
import { QueueWorkers } from './queue-workers.js';
import type { RunningWork } from './running-work.js';

/** All that the module sees of one app's writers. */
export class AppWatch {
  readonly requests: HttpRequests;
  readonly server: HttpServerWatch;
  readonly methods: HandlerMethods;
  readonly workers: QueueWorkers;

  constructor(
    readonly work: RunningWork,
    modules: ModulesContainer,
    shutdownTimeoutMs: number,
  ) {
    this.requests = new HttpRequests(shutdownTimeoutMs / 2);
    this.server = new HttpServerWatch(this.requests, work);
    this.methods = new HandlerMethods(modules, work);
    this.workers = new QueueWorkers(modules);
  }
}
