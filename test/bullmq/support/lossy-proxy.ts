import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const JOB = '"items"';

/** Stands between one instance and the test's Redis, and loses what the test tells it to. */
export async function startProxy(world) {
  const sockets = new Set();
  const silenced = new WeakSet();
  let target = world.redis;
  let mark;
  let cutMark;
  let isCut = false;
  let jobsHeld;

  const server = createServer((client) => {
    const redis = connect(target.port, '127.0.0.1');
    let isDeaf = false;
    client.on('data', (chunk) => {
      if (cutMark && chunk.includes(cutMark)) isCut = true;
      if (isCut || silenced.has(client)) return;
      if (mark && chunk.includes(mark)) [isDeaf, mark] = [true, undefined];
      redis.write(chunk);
    });
    redis.on('data', async (chunk) => {
      if (jobsHeld && chunk.includes(JOB)) {
        redis.pause();
        await jobsHeld();
        redis.resume();
      }
      if (!isCut && !isDeaf && !silenced.has(client)) client.write(chunk);
    });
    for (const socket of [client, redis]) {
      sockets.add(socket);
      socket.on('error', () => undefined);
      socket.on('close', () => {
        sockets.delete(socket);
        client.destroy();
        redis.destroy();
      });
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  const hangUp = () => sockets.forEach((socket) => socket.destroy());
  world.later(() => {
    server.close();
    hangUp();
  });
  return {
    url: `redis://127.0.0.1:${server.address().port}`,
    /** The next job reaches Redis, but no reply comes back on that connection. */
    loseReplyToNextJob: () => void (mark = JOB),
    /** A reply that holds a job, and all behind it, waits for what `wait` returns. */
    holdJobs: (wait) => void (jobsHeld = wait),
    /** Nothing passes either way, and no socket closes. */
    cut: () => void (isCut = true),
    /** The same for the connections that are open now, as when a firewall forgets them. */
    silence: () => sockets.forEach((socket) => silenced.add(socket)),
    /** New connections go to another server, and open ones stay where they are. */
    moveTo: (server) => void (target = server),
    /** Nothing passes, from the next attempt to complete a job, which Redis never sees. */
    cutAtCompletion: () => void (cutMark = 'returnvalue'),
    /** Closes every connection; new ones work. */
    mend() {
      isCut = false;
      hangUp();
    },
  };
}
