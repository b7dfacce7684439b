import type { ModulesContainer } from '@nestjs/core';

/** Nest's record of a module, whose class it does not export. */
export type NestModule = ModulesContainer extends Map<string, infer M> ? M : never;
/** Nest's record of a provider or controller. */
export type Wrapper = NestModule['providers'] extends Map<unknown, infer W> ? W : never;

/** A module's providers and controllers, without aliases. */
export function wrappersOf({ providers, controllers }: NestModule): Wrapper[] {
  return [...providers.values(), ...controllers.values()].filter(({ isAlias }) => !isAlias);
}

/** Whether Nest makes more than one instance. Its `instance` is then a bare stand-in for them. */
export function isScoped(wrapper: Wrapper): boolean {
  return wrapper.isTransient || !wrapper.isDependencyTreeStatic();
}

/** Each provider and controller that is an object. */
export function instancesOf(
  modules: Iterable<NestModule>,
): { instance: object; isScoped: boolean }[] {
  return [...modules].flatMap(wrappersOf).flatMap((wrapper) => {
    const instance: unknown = wrapper.instance;
    if (typeof instance !== 'object' || instance === null) return [];
    return { instance, isScoped: isScoped(wrapper) };
  });
}
