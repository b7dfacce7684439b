import type { Socket } from 'node:net';
import type { Cluster, Redis } from 'ioredis';
import type { RedisClient } from './connection-check.js';

/** How many seconds Redis may leave a command unanswered before it counts as unreachable. */
export const PATIENCE_S = 5;

const MAX_PATIENCE_S = 320;
/** More unanswered bytes than this may simply still be on their way. */
const LARGE_UPLOAD = 256 * 1024;

/** What was last seen of a socket. */
interface Pulse {
  read: number;
  written: number;
  /** What had been written by the check before the last answer. */
  answered: number;
  silentChecks: number;
}

/** The connections of a client: its own, or those to a cluster's nodes. */
function nodesOf(client: RedisClient): Redis[] {
  return client.isCluster ? (client as Cluster).nodes() : [client as Redis];
}

/**
 * Closes the sockets of a client that Redis has stopped answering, so that ioredis reconnects and
 * sends its commands again. It counts checks and not time: ioredis's `socketTimeout` would also
 * blame Redis for a blocked event loop, or for a large job on a slow network.
 */
export class SilenceCheck {
  private readonly pulses = new WeakMap<Socket, Pulse>();
  private patienceS = PATIENCE_S;

  constructor(
    readonly client: RedisClient,
    /** How long this client's commands block in Redis by design. */
    private readonly blockingS = 0,
  ) {}

  /** To be called once a second. True if it closed a socket. */
  check(): boolean {
    return nodesOf(this.client).filter((node) => this.closeIfSilent(node)).length > 0;
  }

  private closeIfSilent({ stream, status, commandQueue }: Redis): boolean {
    if (status !== 'ready' && status !== 'connect') return false;
    const pulse = this.pulses.get(stream) ?? { read: 0, written: 0, answered: 0, silentChecks: 0 };
    this.pulses.set(stream, pulse);

    const isIdle = commandQueue.length === 0;
    const isSilent = !isIdle && stream.bytesRead === pulse.read;
    pulse.silentChecks = isSilent ? pulse.silentChecks + 1 : 0;
    if (!isSilent) pulse.answered = pulse.written;
    pulse.read = stream.bytesRead;
    pulse.written = stream.bytesWritten;
    if (isIdle && status === 'ready') this.patienceS = PATIENCE_S;

    const limit = status === 'ready' ? this.patienceS + this.blockingS : PATIENCE_S;
    if (pulse.silentChecks < limit) return false;
    if (pulse.written - pulse.answered > LARGE_UPLOAD) {
      this.patienceS = Math.min(2 * this.patienceS, MAX_PATIENCE_S);
    }
    stream.destroy();
    return true;
  }
}
