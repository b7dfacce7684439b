// Both of these name each of their exports.
export * from './core/index.js';
export * from './nest/index.js';
