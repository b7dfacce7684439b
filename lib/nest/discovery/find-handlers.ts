import { BufferSetupError } from '../buffer-setup.error.js';
import { type Mark, marksOf } from '../decorators/handler-marks.js';
import { isScoped, type NestModule, type Wrapper, wrappersOf } from './instances.js';

type Instance = Record<string | symbol, (...args: unknown[]) => unknown>;

/** A decorated method of one provider or controller. */
export interface Handler {
  readonly mark: Mark;
  /** Names it in an error: `@BufferProcessor('views') on ViewWriter.write in AppModule`. */
  readonly description: string;
  /** Looks the method up anew each time, so that later wrappers and spies run. */
  readonly call: (...args: unknown[]) => unknown;
}

/** Every decorated method in these modules, but not of an instance in `seen`, to which it adds. */
export function findHandlers(modules: Iterable<NestModule>, seen: Set<unknown>): Handler[] {
  const handlers: Handler[] = [];
  for (const module of modules) {
    for (const wrapper of wrappersOf(module)) {
      if (seen.has(wrapper.instance)) continue;
      const found = handlersOf(wrapper, module);
      if (found.length > 0) seen.add(wrapper.instance);
      handlers.push(...found);
    }
  }
  return handlers;
}

function handlersOf(wrapper: Wrapper, module: NestModule): Handler[] {
  const instance = wrapper.instance as Instance;
  const { className, marks } = readMarks(wrapper);

  return marks.map((mark) => {
    const { method } = mark;
    const description = `${written(mark)} on ${className}.${String(method)} in ${module.name}`;
    if (isScoped(wrapper)) {
      const scope = wrapper.isTransient
        ? 'transient'
        : 'request-scoped, or injects something that is';
      throw new BufferSetupError(
        'BUFFER_SCOPED_HANDLER',
        `${description} can never be called: ${className} is ${scope}, and a buffer outlives ` +
          'any request. Move the method to a singleton provider.',
      );
    }
    if (typeof instance[method] !== 'function') {
      throw new BufferSetupError('BUFFER_INVALID_HANDLER', `${description} is not a function.`);
    }
    return { mark, description, call: (...args) => instance[method]!(...args) };
  });
}

function readMarks(wrapper: Wrapper): { className: string; marks: Mark[] } {
  const instance = wrapper.instance as Partial<Instance> | null | undefined;
  const { token } = wrapper;
  try {
    const marks = marksOf(instance);
    if (marks.length > 0) return { className: instance!.constructor.name, marks };
    if (typeof token !== 'function') return { className: '', marks: [] };
    // A test's mock has no decorators of its own, and stands in for the methods that it has.
    const isPresent = ({ method }: Mark): boolean => typeof instance?.[method] === 'function';
    const ofToken = marksOf(token.prototype).filter((mark) => isScoped(wrapper) || isPresent(mark));
    return { className: token.name, marks: ofToken };
  } catch {
    // Some providers are proxies that throw when they are touched outside a request.
    return { className: '', marks: [] };
  }
}

function written(mark: Mark): string {
  const event = mark.decorator === 'OnBufferEvent' ? [mark.event] : [];
  const args = mark.target === undefined ? event : [...event, mark.target.name];
  return `@${mark.decorator}(${args.map((arg) => `'${arg}'`).join(', ')})`;
}
