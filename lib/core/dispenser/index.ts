export { DispenserBuffer } from './dispenser-buffer.js';
export type { DispenserOptions, StreamOptions, SubscribeOptions } from './dispenser-options.js';
export type { DispenserStats } from './dispenser-stats.js';
export type { DispenserHandler, DispenserSubscription } from './subscriber.js';
