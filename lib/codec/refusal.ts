import { BufferError } from '../flow/errors/buffer.error.js';

const MAX_SHOWN_STEPS = 12;
const FIELD_NAME = /^[A-Za-z_$][\w$]{0,31}$/;

/** Stops an encoding. It gathers its path while it unwinds, so a good value pays for none. */
export class Refusal extends Error {
  /** From the root down. */
  private readonly steps: string[] = [];

  /** Notes that `error`, if it is a refusal, came from this step of the path, and returns it. */
  static within(error: unknown, step: string): unknown {
    if (error instanceof Refusal) error.steps.unshift(step);
    return error;
  }

  toError(): BufferError {
    const path = this.steps.slice(0, MAX_SHOWN_STEPS).join('');
    const rest = this.steps.length > MAX_SHOWN_STEPS ? '…' : '';
    return new BufferError('BUFFER_UNENCODABLE', `found ${this.message} at item${path}${rest}`);
  }
}

/** One that the user asked for with `strict`, and so holds among an error's fields too. */
export class StrictRefusal extends Refusal {}

/** A key that is no field name may be content, such as an address, so its position stands in. */
export function fieldStep(key: string, position: number): string {
  return FIELD_NAME.test(key) ? `.${key}` : `.<key ${position}>`;
}
