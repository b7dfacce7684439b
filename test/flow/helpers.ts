/** What `work` throws. */
export function thrownBy(work) {
  try {
    work();
  } catch (error) {
    return error;
  }
  throw new Error('Expected a throw.');
}

/** A promise that the test settles by hand. */
export function gate() {
  let open, fail;
  const promise = new Promise((resolve, reject) => ([open, fail] = [resolve, reject]));
  return { promise, open, fail };
}

export function throwing(error) {
  return () => {
    throw error;
  };
}

/** How many permits a limiter gives before it refuses. */
export function drain(limiter) {
  let taken = 0;
  while (limiter.tryAcquire() === 0) taken++;
  return taken;
}
