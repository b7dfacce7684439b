import { MetadataScanner, type ModulesContainer } from '@nestjs/core';
import { instancesOf } from '../discovery/instances.js';
import type { RunningWork, Work } from './running-work.js';

type Method = (...args: unknown[]) => unknown;

/** The name under which the handlers of all HTTP routes are counted. */
export const REQUEST = 'request';

/** The metadata by which Nest's packages know their handlers. Each key has a test. */
const KINDS: Readonly<Record<string, Partial<Work>>> = {
  path: { name: REQUEST },
  'microservices:handler_type': { streamsFrom: 'firstValue' },
  'websockets:message_mapping': { isArrival: true, streamsFrom: 'subscription' },
  SCHEDULER_TYPE: { isArrival: true },
  EVENT_LISTENER_METADATA: {},
  'bullmq:worker_events_metadata': {},
};

/** The apps that have a method. They share its class when they run in one process. */
interface Owners {
  readonly byInstance: WeakMap<object, RunningWork>;
  /** Those that make an instance for each request, of which none can be told to be theirs. */
  readonly scoped: Set<RunningWork>;
}

const ownersByMethod = new WeakMap<Method, Owners>();

/**
 * Counts each call that Nest makes to a handler of the app. Nest calls them through `apply`, `call`
 * or `bind`, so those are what is replaced. The method stays the very same function, since a guard
 * that looks it up by identity or by metadata would let a request pass that it does not find.
 */
export class HandlerMethods {
  private readonly shared = new Set<Owners>();

  constructor(
    private readonly modules: ModulesContainer,
    private readonly work: RunningWork,
  ) {}

  /** A second call adds the methods that have been replaced since. */
  watch(): void {
    const scanner = new MetadataScanner();
    for (const { instance, isScoped } of instancesOf(this.modules.values())) {
      for (const [method, work] of handlersOf(instance, scanner)) {
        const owners = ownersByMethod.get(method) ?? intercept(method, work);
        owners.byInstance.set(instance, this.work);
        if (!isScoped) continue;
        owners.scoped.add(this.work);
        this.shared.add(owners);
      }
    }
  }

  close(): void {
    for (const { scoped } of this.shared) scoped.delete(this.work);
  }
}

function intercept(method: Method, work: Work): Owners {
  const owners: Owners = { byInstance: new WeakMap(), scoped: new Set() };
  ownersByMethod.set(method, owners);

  const run = (target: Method, self: object, args: ArrayLike<unknown>): unknown => {
    let call = (): unknown => Reflect.apply(target, self, args);
    const owner = owners.byInstance.get(self);
    if (owner !== undefined) return owner.run(work, call);
    for (const app of owners.scoped) call = app.run.bind(app, work, call);
    return call();
  };
  // `this` is not always the method: another library may have put a Proxy around it.
  const replacements = {
    apply(this: Method, self: object, args?: ArrayLike<unknown> | null): unknown {
      return run(this, self, args ?? []);
    },
    call(this: Method, self: object, ...args: unknown[]): unknown {
      return run(this, self, args);
    },
    bind(this: Method, self: object, ...args: unknown[]): unknown {
      return Function.prototype.bind.call(new Proxy(this, { apply: run }), self, ...args);
    },
  };
  for (const [key, value] of Object.entries(replacements)) {
    if (Object.hasOwn(method, key)) continue;
    Reflect.defineProperty(method, key, { value, configurable: true, writable: true });
  }
  return owners;
}

function handlersOf(instance: object, scanner: MetadataScanner): [Method, Work][] {
  const handlers: [Method, Work][] = [];
  try {
    const prototype = Reflect.getPrototypeOf(instance) as Record<string, Method>;
    for (const key of scanner.getAllMethodNames(prototype)) {
      // Another library may have put a wrapper on the instance, and Nest calls either.
      const methods = [prototype[key], (instance as typeof prototype)[key]].filter(isMethod);
      const mark = Object.keys(KINDS).find((mark) =>
        methods.some((method) => Reflect.hasMetadata(mark, method)),
      );
      if (mark === undefined) continue;
      const work = { name: `${instance.constructor.name}.${key}`, ...KINDS[mark] };
      for (const method of methods) handlers.push([method, work]);
    }
  } catch {
    // Some providers are proxies that throw when they are touched outside a request.
  }
  return handlers;
}

function isMethod(value: unknown): value is Method {
  return typeof value === 'function';
}
