// What the nth write of a life is, so that the test can tell what the sink must have.

export const queueItem = (life, n) => ({ key: n % 23, stamp: life * 1e6 + n });

/** Half of the keys are merged into lists, half are versioned; half of each outlive a life. */
export function mapWrite(life, n) {
  const merged = n % 2 === 0;
  const owner = n % 4 < 2 ? 'shared' : life;
  return { merged, key: `${merged ? 'list' : 'latest'}/${owner}/${n % 19}`, stamp: life * 1e6 + n };
}

/** Made together. The first tells how many writes of the life were kept. */
export const increments = (life, n) => [
  [`life/${life}`, 1],
  [`shared/${n % 37}`, 1 + ((life + n) % 9)],
];
