export { createBatchContext } from './create-batch-context.js';
export { createTestBuffer, type TestBuffer } from './create-test-buffer.js';
export { flushBuffers } from './flush-buffers.js';
export { ManualClock } from './manual-clock.js';
