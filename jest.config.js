import { IS_LONG } from './test/support/long.js';

const swc = {
  jsc: {
    target: 'es2022',
    parser: { syntax: 'typescript', decorators: true },
    transform: { legacyDecorator: true, decoratorMetadata: true, useDefineForClassFields: false },
  },
  module: { type: 'commonjs' },
};

export default {
  roots: ['<rootDir>/test'],
  testRegex: '\\.spec\\.ts$',
  testPathIgnorePatterns: ['/node_modules/', ...(IS_LONG ? [] : ['test/limits/heap-cap'])],
  testEnvironment: '<rootDir>/test/support/environment.cjs',
  testSequencer: '<rootDir>/test/support/sequencer.js',
  modulePathIgnorePatterns: ['/\\.tmp/', '<rootDir>/test/nest11/', '<rootDir>/test/package/'],
  transform: { '\\.[tj]s$': ['@swc/jest', swc] },
  // Nest 12 is ESM only, as are postgres.js 4 and the Fastify adapter's path-to-regexp.
  transformIgnorePatterns: [
    '/node_modules/(?!@nestjs/|@fastify/middie/node_modules/|path-to-regexp/|postgres/)',
    '<rootDir>/dist/',
  ],
  moduleNameMapper: { '^(\\.{1,2}/.*)\\.js$': ['$1.js', '$1'] },
  testTimeout: 60_000,
  // Many suites mostly wait, so on two cores a third worker fills the gaps.
  maxWorkers: 3,
  // A worker with nothing open can need more than Jest's half second to free its heap and exit.
  workerGracefulExitTimeout: 5000,
};
