import { EventEmitter } from 'node:events';
import { WorkerConnection } from '../../lib/bullmq/patches.js';

describe("a worker's connection", () => {
  it('is not blamed for an outage of Redis, though it comes back a little later', () => {
    const copy = Object.assign(new EventEmitter(), { status: 'reconnecting' });
    const client = Object.create({ duplicate: () => copy });
    const connection = new WorkerConnection(1);
    connection.capture(client, () => client.duplicate());
    const failFor = (checks, isRedisUp) => {
      for (let n = 0; n < checks; n++) {
        copy.emit('error', Object.assign(new Error(), { code: 'EPIPE' }));
        connection.check(isRedisUp);
      }
      return connection.trouble;
    };
    expect(failFor(10, false)).toBeUndefined();
    expect(failFor(2, true)).toBeUndefined();
    expect(failFor(1, true)).toMatch(/^EPIPE: .*maxclients/);
  });
});
