import Sequencer from '@jest/test-sequencer';

// Jest knows no durations on a new machine, and takes a short file for a quick one.
const SLOW = /test[\\/](sample|shutdown|limits|simulator|testing|journal)[\\/]/;

/** Starts the slow folders first, so that no worker is left to finish one alone. */
export default class SlowFirst extends Sequencer {
  sort(tests) {
    return super.sort(tests).toSorted((a, b) => SLOW.test(b.path) - SLOW.test(a.path));
  }
}
