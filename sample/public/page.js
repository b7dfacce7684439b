import { chart } from './chart.js';
import { showControls } from './controls.js';
import { showDepth, showHealth, showLedger, showLetters } from './panels.js';

const REFRESH_MS = 500;

async function read(path) {
  const response = await fetch(path, { cache: 'no-store', signal: AbortSignal.timeout(10_000) });
  return response.json();
}

async function refresh() {
  const [live, { details }] = await Promise.all([read('live'), read('health')]);
  const [events] = live.buffers;
  chart(live.nowMs, events);
  showDepth(events);
  showLedger(live.buffers);
  showLetters(live.deadLetters);
  const worst = details.backlog.status === 'down' ? details.backlog : details.buffers;
  showHealth(worst.status, details.buffers.message ?? worst.message ?? '');
  showControls(live.demoMode && (await read('demo')));
}

for (;;) {
  await refresh().catch(() => showHealth('offline', 'The service does not answer.'));
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
