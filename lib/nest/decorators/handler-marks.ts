import type { BufferEventName } from '../../core/index.js';
import { BufferSetupError } from '../buffer-setup.error.js';
import type { BufferRef, BufferType } from '../definitions/buffer-definition.js';
import { identityOf, nameOf } from '../definitions/identity.js';

/** Which buffer a decorator was given. The type is known only from a definition. */
export interface Target {
  readonly name: string;
  readonly type?: BufferType;
}

/** What a decorator asks for. A listener with no target hears every buffer. */
export type Role =
  | { readonly decorator: 'BufferProcessor' | 'BufferDeadLetter'; readonly target: Target }
  | {
      readonly decorator: 'OnBufferEvent';
      readonly target?: Target;
      readonly event: BufferEventName;
    };

export type Mark = Role & { readonly method: string | symbol };

// Kept by prototype and not on the function, which another decorator may replace with a wrapper.
const marks = new WeakMap<object, readonly Mark[]>();

export function targetOf(decorator: Role['decorator'], buffer: BufferRef | undefined): Target {
  const owner = `@${decorator}`;
  return typeof buffer === 'object' ? identityOf(buffer, owner) : { name: nameOf(buffer, owner) };
}

/** A decorator that records the role of a method, or of a property that holds a function. */
export function markAs(role: Role): (prototype: object, method: string | symbol) => void {
  return (prototype, method) => {
    if (typeof prototype === 'function') {
      const place = method === undefined ? prototype.name : `${prototype.name}.${String(method)}`;
      const message = `@${role.decorator} is on ${place}, but belongs on an instance method.`;
      throw new BufferSetupError('BUFFER_INVALID_HANDLER', message);
    }
    marks.set(prototype, [...(marks.get(prototype) ?? []), { ...role, method }]);
  };
}

/** The marks along a prototype chain. A subclass that decorates a method again replaces them. */
export function marksOf(object: unknown): Mark[] {
  if (typeof object !== 'object' || object === null) return [];
  const own = marks.get(object) ?? [];
  const inherited = marksOf(Object.getPrototypeOf(object));
  const isReplaced = (mark: Mark): boolean =>
    own.some(({ method, decorator }) => method === mark.method && decorator === mark.decorator);
  return [...inherited.filter((mark) => !isReplaced(mark)), ...own];
}
