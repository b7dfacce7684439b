import { type Channel, channel } from 'node:diagnostics_channel';
import { describeValue } from '../../flow/errors/describe-value.js';
import {
  type BufferEventName,
  type BufferEvents,
  type BufferListener,
  EVENT_NAMES,
} from '../model/buffer-events.js';
import { BufferInputError, invalidArgument } from '../model/errors/errors.js';
import { type BufferLog, plural } from './buffer-log.js';
import { describeError } from './describe-error.js';

/** One event of one buffer. Ask `isHeard` before building a payload, so that silence is free. */
export class Topic<E extends BufferEventName> {
  // Replaced, never changed, so that a listener may subscribe or leave during an emit.
  private listeners: readonly { readonly listener: BufferListener<E> }[] = [];
  private readonly channel: Channel;

  constructor(
    private readonly name: E,
    private readonly log: BufferLog,
  ) {
    this.channel = channel(`partitioned-buffer:${name}`);
  }

  get isHeard(): boolean {
    return this.listeners.length > 0 || this.channel.hasSubscribers;
  }

  emit(event: BufferEvents[E]): void {
    for (const { listener } of this.listeners) {
      try {
        const result = listener(event);
        if (result !== undefined) Promise.resolve(result).catch((error) => this.report(error));
      } catch (error) {
        this.report(error);
      }
    }
    if (this.channel.hasSubscribers) this.channel.publish(event);
  }

  subscribe(listener: BufferListener<E>): () => void {
    const subscription = { listener };
    this.listeners = [...this.listeners, subscription];
    return () => {
      this.listeners = this.listeners.filter((other) => other !== subscription);
    };
  }

  private report(error: unknown): void {
    this.log.error(
      `listener:${this.name}`,
      (n) =>
        `a '${this.name}' listener failed ${plural(n, 'time')} (${describeError(error)}).${this.log.detailsOf(error)}`,
    );
  }
}

export type Topics = { readonly [E in BufferEventName]: Topic<E> };

/** A buffer's events. */
export class EventHub {
  readonly topics: Topics;

  constructor(
    private readonly buffer: string,
    log: BufferLog,
  ) {
    const topics = EVENT_NAMES.map((name) => [name, new Topic(name, log)]);
    this.topics = Object.fromEntries(topics) as Topics;
  }

  on<E extends BufferEventName>(event: E, listener: BufferListener<E>): () => void {
    if (!EVENT_NAMES.includes(event)) {
      const detail = `${describeValue(event)} is not an event (they are ${EVENT_NAMES.join(', ')})`;
      throw new BufferInputError('BUFFER_INVALID_ARGUMENT', this.buffer, detail);
    }
    if (typeof listener !== 'function') {
      throw invalidArgument(this.buffer, 'a listener must be a function', listener);
    }
    return this.topics[event].subscribe(listener);
  }
}
