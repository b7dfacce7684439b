import { Module } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { BufferProcessor, PartitionedBufferModule } from '../../lib/index.js';

/** What Nest's logger has been given during the current test. */
export const logs = { warn: [], error: [] };

export const logger = {
  log() {},
  warn: (message) => logs.warn.push(String(message)),
  error: (message) => logs.error.push(String(message)),
};

const open = [];

afterEach(async () => {
  for (const app of open.splice(0)) await app.close();
  logs.warn.length = logs.error.length = 0;
});

export function closedAfterTest(app) {
  open.push(app);
  return app;
}

/** A testing module that has not been initialised. `adjust` gets its builder. */
export async function compile(metadata, adjust = (builder) => builder) {
  const builder = Test.createTestingModule(metadata).setLogger(logger);
  return closedAfterTest(await adjust(builder).compile());
}

export async function boot(metadata, adjust?) {
  const app = await compile(metadata, adjust);
  try {
    return await app.init();
  } catch (error) {
    open.pop();
    throw error;
  }
}

/** Boots `forRoot` with these buffers and providers. */
export function bootWith(buffers, providers = [], options = {}) {
  return boot({ imports: [PartitionedBufferModule.forRoot({ buffers, ...options })], providers });
}

/** A module class of this name. */
export function moduleOf(name, metadata) {
  const { [name]: module } = { [name]: class {} };
  Module(metadata)(module);
  return module;
}

/** A provider class whose processor keeps what it is given. */
export function recorderOf(...buffer) {
  class Recorder {
    batches = [];
    contexts = [];

    get items() {
      return this.batches.flat();
    }

    @BufferProcessor(...buffer)
    write(batch, context) {
      this.batches.push(batch);
      this.contexts.push(context);
    }
  }
  return Recorder;
}

export const never = () => new Promise(() => {});

/** Resolves with the buffer's next event of this name. */
export function nextEvent(buffer, name) {
  return new Promise((resolve) => buffer.on(name, resolve));
}
