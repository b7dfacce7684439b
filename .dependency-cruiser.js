// The layout that docs/architecture.md describes. An import of types counts like any other.
const CORE = ['core', 'flow'];
const NEST = { folders: ['nest', ...CORE], packages: ['@nestjs/common', '@nestjs/core', 'rxjs'] };

/** Besides itself and Node: what each folder of lib may import. */
const FOLDERS = {
  flow: { folders: [], packages: [] },
  core: { folders: ['flow'], packages: [] },
  nest: { ...NEST, packages: [...NEST.packages, '@nestjs/schedule', 'cron'] },
  health: { ...NEST, packages: [...NEST.packages, '@nestjs/terminus'] },
  dashboard: { ...NEST, folders: [...NEST.folders, 'health'] },
  testing: NEST,
  codec: { folders: CORE, packages: ['msgpackr'] },
  journal: { folders: [...CORE, 'codec'], packages: ['classic-level'] },
  bullmq: { folders: [...CORE, 'codec'], packages: ['bullmq', 'ioredis'] },
  otel: { folders: CORE, packages: ['@opentelemetry/api'] },
  postgres: { folders: [...CORE, 'sink'], packages: [] },
  sink: { folders: CORE, packages: [] },
  clickhouse: { folders: [...CORE, 'sink'], packages: [] },
  mongodb: { folders: [...CORE, 'sink'], packages: [] },
};

/** The folders of lib/core, lowest first. */
const FLOORS = ['model', 'runtime', 'options', 'deliver', 'lanes', 'write', 'engine', 'kinds'];

const oneOf = (names) => `(?:${names.join('|')})`;
const forbid = (name, from, to) => ({ name, severity: 'error', from, to });

function importsOf(name, path, { folders, packages }) {
  const allowed = [
    ...folders.map((folder) => `^lib/${folder}/`),
    ...packages.map((each) => `(^|/)node_modules/${each}/`),
  ];
  const to = { pathNot: [path, ...allowed], dependencyTypesNot: ['core'] };
  return forbid(`not-for-${name}`, { path }, to);
}

/** Every file matches one of the two, so this names a file even if it imports nothing. */
function misplaced(name, where) {
  const rule = (count) => ({ name, severity: 'error', from: {}, module: { ...where, ...count } });
  return [rule({ numberOfDependentsLessThan: 1 }), rule({ numberOfDependentsMoreThan: 0 })];
}

export default {
  forbidden: [
    forbid('no-circle', {}, { circular: true }),

    ...Object.entries(FOLDERS).map(([name, may]) => importsOf(name, `^lib/${name}/`, may)),
    importsOf('the-main-entry', '^lib/index\\.ts$', { folders: ['core', 'nest'], packages: [] }),
    ...misplaced('no-such-folder', {
      path: '^lib/',
      pathNot: [`^lib/${oneOf(Object.keys(FOLDERS))}/`, '^lib/index\\.ts$'],
    }),

    ...FLOORS.map((floor, level) =>
      forbid(
        `above-${floor}`,
        { path: `^lib/core/${floor}/` },
        { path: '^lib/core/', pathNot: `^lib/core/${oneOf(FLOORS.slice(0, level + 1))}/` },
      ),
    ),
    ...misplaced('no-such-floor', {
      path: '^lib/core/',
      pathNot: [`^lib/core/${oneOf(FLOORS)}/`, '^lib/core/index\\.ts$'],
    }),

    // Map and Counter share kinds/keyed. Files that lie in kinds/ itself are common to all.
    forbid(
      'another-kind',
      { path: '^lib/core/kinds/(map|counter)/' },
      { path: '^lib/core/kinds/[^/]+/', pathNot: '^lib/core/kinds/($1|keyed)/' },
    ),
    forbid(
      'another-kind',
      { path: '^lib/core/kinds/([^/]+)/', pathNot: '^lib/core/kinds/(map|counter)/' },
      { path: '^lib/core/kinds/[^/]+/', pathNot: '^lib/core/kinds/$1/' },
    ),
    forbid('one-kind', { path: '^lib/core/kinds/[^/]+$' }, { path: '^lib/core/kinds/[^/]+/' }),
  ],
  options: {
    tsPreCompilationDeps: true,
    doNotFollow: { path: 'node_modules' },
    enhancedResolveOptions: {
      exportsFields: ['exports'],
      conditionNames: ['import', 'require', 'node', 'default'],
    },
  },
};
