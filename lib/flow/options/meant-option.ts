/** What other libraries call an option, in `plain` spelling, and ours for it. The first that exists wins. */
const GUESSES: readonly (readonly [RegExp, ...string[]])[] = [
  [
    /^(flush|batch|max)?(interval|every|wait|waittime|linger|age|delay|latency)$/,
    'processingIntervalMs',
  ],
  [/^(max)?(batch|batchsize|batchlength|chunksize)$/, 'processingBatchSize', 'batchSize'],
  [/^(flush(size|at|count|threshold)|threshold)$/, 'flushOn.size'],
  [
    /^(max(buffer|queue)?(size|length|items?)|(buffer|queue)size|limit|highwatermark)$/,
    'capacity',
    'maxBacklog',
  ],
  [/^max(bytes|memory)$/, 'capacityBytes'],
  [/^timeout$/, 'timeoutMs', 'processingTimeoutMs', 'shutdownTimeoutMs'],
  [/^(max)?(retries|tries|attempts|retrycount)$/, 'retry.attempts'],
  [/^(backoff|retrydelay)$/, 'retry.initialDelayMs'],
  [/^(handler?|process|onflush|flush|onbatch|callback|worker)$/, 'processor'],
  [/^(onerror|onfailure|dlq)$/, 'onDeadLetter'],
  [/^(key|keyby|partitionby|shardkey)$/, 'partitionKey'],
  [/^(shards|lanes)$/, 'partitions'],
  [/^(workers|parallel|parallelism)$/, 'concurrency'],
  [/^(failure)?threshold$/, 'breakThreshold'],
  [/^(url|redis|host)$/, 'connection'],
  [/^(dir|path|folder)$/, 'directory'],
];

/** Within a group, the same words mean something else. */
const GUESSES_IN_GROUP: Readonly<Record<string, string>> = {
  'retry.delay': 'retry.initialDelayMs',
  'retry.maxdelay': 'retry.maxDelayMs',
  'retry.count': 'retry.attempts',
  'flushOn.count': 'flushOn.size',
  'flushOn.items': 'flushOn.size',
  'flushOn.maxsize': 'flushOn.size',
  'flushOn.batchsize': 'flushOn.size',
  'flushOn.time': 'processingIntervalMs',
  'jitter.interval': 'jitter.intervalMs',
};

/**
 * The option that someone meant who wrote `given`, if one stands out. All are paths, such as
 * `retry.attempts`.
 */
export function meantOption(given: string, options: readonly string[]): string | undefined {
  const word = plain(leafOf(given));
  const parent = parentOf(given);
  const siblings = options.filter((option) => parentOf(option) === parent);
  const spellings = (option: string): string[] => [plain(leafOf(option)), plain(option)];
  const guessed = [
    GUESSES_IN_GROUP[parent + word],
    ...GUESSES.flatMap(([pattern, ...names]) => (pattern.test(word) ? names : [])),
  ];
  const slips = word.length < 4 ? 0 : word.length < 8 ? 1 : 2;
  const slipsTo = (option: string): number => distance(word, plain(leafOf(option)));
  const overlaps = (option: string): boolean => {
    const [ours, theirs] = [wordsOf(option), wordsOf(given)];
    return ours.every((each) => theirs.includes(each)) || theirs.every((w) => ours.includes(w));
  };
  const only = (found: readonly string[]): string | undefined => found[found.length === 1 ? 0 : -1];
  return (
    siblings.find((option) => spellings(option).includes(word)) ??
    guessed.flatMap((name) => options.filter((o) => o === name || o === `${parent}${name}`))[0] ??
    options.find((option) => spellings(option).includes(word)) ??
    siblings.filter((o) => slipsTo(o) <= slips).sort((a, b) => slipsTo(a) - slipsTo(b))[0] ??
    only(siblings.filter(overlaps)) ??
    only(options.filter((option) => slipsTo(option) <= slips))
  );
}

const parentOf = (path: string): string => path.slice(0, path.lastIndexOf('.') + 1);
const leafOf = (path: string): string => path.slice(path.lastIndexOf('.') + 1);

function wordsOf(path: string): string[] {
  const words = leafOf(path).split(/[\W_]+|(?<=[a-z])(?=[A-Z])/);
  return words.map((word) => word.toLowerCase()).filter((word) => word !== 'ms');
}

/** Without case, punctuation or the unit. */
function plain(path: string): string {
  return wordsOf(path.replaceAll('.', '_')).join('');
}

/** How many letters have to be added, dropped, changed or swapped with a neighbour. */
function distance(a: string, b: string): number {
  if (Math.abs(a.length - b.length) > 2) return Infinity;
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const [above, row] = [rows[i - 1]!, [i]];
    for (let j = 1; j <= b.length; j++) {
      const isSwap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const changed = above[j - 1]! + (a[i - 1] === b[j - 1] ? 0 : 1);
      const swapped = isSwap ? rows[i - 2]![j - 2]! + 1 : Infinity;
      row.push(Math.min(above[j]! + 1, row[j - 1]! + 1, changed, swapped));
    }
    rows.push(row);
  }
  return rows[a.length]![b.length]!;
}
