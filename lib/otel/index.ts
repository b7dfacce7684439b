export { instrumentBuffers, type InstrumentOptions } from './instrument-buffers.js';
