import { deepStrictEqual } from 'node:assert';
import { usePeers } from './with-peers.js';

deepStrictEqual(await usePeers(), [5]);
console.log('Nest 12, ESM, every optional peer: ok');
