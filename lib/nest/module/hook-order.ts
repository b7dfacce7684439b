import type { ModulesContainer } from '@nestjs/core';

/**
 * Nest shuts modules down by their distance from the root, and starts them in reverse. It does not
 * document that, so the boot checks that it holds.
 */
export function placeModule(modules: ModulesContainer, type: object, distance: number): void {
  for (const module of modules.values()) {
    if (module.metatype === type) Reflect.set(module, 'distance', distance);
  }
}

/** The name of a module that is not further from the root than this one, if there is one. */
export function moduleAheadOf(modules: ModulesContainer, type: object): string | undefined {
  const all = [...modules.values()];
  const own = all.find(({ metatype }) => metatype === type);
  return all.find((module) => module !== own && !(module.distance > Number(own?.distance)))?.name;
}
