import { BufferError } from '../flow/errors/buffer.error.js';

const MAX_SHOWN_STEPS = 12;
const FIELD_NAME = /^[A-Za-z_$][\w$]{0,31}$/;

/** Stops an encoding. It gathers its path while it unwinds, so a good value pays for none. */
export class Refusal extends Error {
  /** From the root down. */
  private readonly steps: { readonly parent: object; readonly step: string }[] = [];

  /** Notes that `error`, if it is a refusal, came from `step` of `parent`, and returns it. */
  static within(error: unknown, parent: object, step: string): unknown {
    if (error instanceof Refusal) error.steps.unshift({ parent, step });
    return error;
  }

  toError(): BufferError {
    const parents = this.steps.map(({ parent }) => parent);
    const cycle = parents.findIndex((parent, index) => parents.indexOf(parent) < index);
    const steps = (cycle < 0 ? this.steps : this.steps.slice(0, cycle)).map(({ step }) => step);
    const path = steps.slice(0, MAX_SHOWN_STEPS).join('');
    const rest = steps.length > MAX_SHOWN_STEPS ? '…' : '';
    const found = cycle < 0 ? this.message : 'a circular reference';
    return new BufferError('BUFFER_UNENCODABLE', `found ${found} at item${path}${rest}`);
  }
}

/** A key that is no field name may be content, such as an address, so its position stands in. */
export function fieldStep(key: string, position: number): string {
  return FIELD_NAME.test(key) ? `.${key}` : `.<key ${position}>`;
}
