import { MemoryMutex, MutexLockedError } from '../../lib/flow/index.js';
import { gate, throwing } from './helpers.js';

describe('MemoryMutex', () => {
  it('is taken once, until it is unlocked', () => {
    const mutex = new MemoryMutex();
    expect([mutex.isLocked(), mutex.lock(), mutex.lock()]).toEqual([false, true, false]);
    expect([mutex.unlock(), mutex.unlock(), mutex.lock()]).toEqual([true, false, true]);
  });

  it('shares one lock between handles, which only the holder unlocks', () => {
    const mine = new MemoryMutex();
    const theirs = mine.share().share();
    mine.lock();
    expect([theirs.lock(), theirs.unlock(), theirs.isLocked()]).toEqual([false, false, true]);
    expect(new MemoryMutex().isLocked()).toBe(false);
    mine.unlock();
    expect(theirs.lock()).toBe(true);
  });

  it('when reentrant lets only the holder in again, and needs an unlock for each lock', () => {
    const other = new MemoryMutex({ reentrant: true });
    const holder = other.share();
    expect([holder.lock(), holder.lock(), other.lock()]).toEqual([true, true, false]);
    expect(holder.run(() => 'nested')).toBe('nested');
    holder.unlock();
    expect(other.lock()).toBe(false);
    holder.unlock();
    expect(other.lock()).toBe(true);
  });

  it("holds the lock until the function's promise settles, through refused runs", async () => {
    const mutex = new MemoryMutex();
    const work = gate();
    const running = mutex.run(() => work.promise);
    expect(() => mutex.run(() => 1)).toThrow(MutexLockedError);
    expect(mutex.isLocked()).toBe(true);
    work.open('done');
    expect(await running).toBe('done');
    expect(mutex.isLocked()).toBe(false);
  });

  it('unlocks when the function throws or rejects', async () => {
    const mutex = new MemoryMutex();
    expect(() => mutex.run(throwing(new Error('mine')))).toThrow('mine');
    await expect(mutex.run(() => Promise.reject(new Error('mine')))).rejects.toThrow('mine');
    expect(mutex.isLocked()).toBe(false);
  });
});
