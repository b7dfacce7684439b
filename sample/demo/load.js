import { setTimeout } from 'node:timers/promises';

const CONNECTIONS = 4;
const EVENTS_PER_REQUEST = 125;
const START_MS = Date.UTC(2025, 0, 1);

/** A stream of events, each with a time of its own, and the record of what became of them. */
export class Load {
  /** Events that were answered with 202. */
  acknowledged = [];
  /** Events whose request got no answer: the service may or may not have them. */
  unanswered = [];
  #count = 0;

  /** Posts events until the service is gone, and calls `onProgress` after each acknowledgement. */
  async send(url, onProgress) {
    await Promise.all(
      Array.from({ length: CONNECTIONS }, () => this.#keepPosting(url, onProgress)),
    );
  }

  async #keepPosting(url, onProgress) {
    for (;;) {
      const events = Array.from({ length: EVENTS_PER_REQUEST }, () => this.#nextEvent());
      const response = await post(url, events);
      if (response === undefined) return void this.unanswered.push(...events);
      if (response.status === 202) {
        this.acknowledged.push(...events);
        onProgress();
      } else if (response.status === 503) {
        await setTimeout(1000 * Number(response.headers.get('retry-after')));
      } else {
        throw new Error(`The sample answered with status ${response.status}.`);
      }
    }
  }

  #nextEvent() {
    const n = this.#count++;
    return { user: `user-${n % 997}`, page: `/articles/${n % 50}`, at: START_MS + n };
  }
}

async function post(url, events) {
  const request = { method: 'POST', body: JSON.stringify(events) };
  const response = await fetch(`${url}/events`, request).catch(() => undefined);
  // The status is the acknowledgement, even if a kill cuts off the body.
  await response?.arrayBuffer().catch(() => undefined);
  return response;
}
