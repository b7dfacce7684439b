/* global document */
const REFRESH_MS = 500;

const buttons = document.querySelectorAll('[data-control]');

// The dashboard below says so if the service is gone.
const send = (path, request) => fetch(path, request).catch(() => undefined);

async function refresh() {
  const response = await send('demo', { cache: 'no-store' });
  if (response?.status === 404) {
    document.querySelector('#hint').hidden = false;
    return;
  }
  setTimeout(refresh, REFRESH_MS);
  if (!response?.ok) return;
  const demo = await response.json();
  document.querySelector('#controls').hidden = false;
  document.querySelector('#refused').textContent = demo.refused.toLocaleString('en-US');
  for (const button of buttons) {
    button.setAttribute('aria-pressed', demo[button.dataset.control] === button.dataset.mode);
  }
}

for (const button of buttons) {
  const { control, mode } = button.dataset;
  button.addEventListener('click', () => send(`demo/${control}/${mode}`, { method: 'PUT' }));
}

document.querySelector('#bad-event').addEventListener('click', () => {
  const event = { user: 'crawler', page: `/search?q=${'very-'.repeat(100)}long`, at: Date.now() };
  // With no other item to compare, the buffer would take the refusal for an outage, and wait.
  const good = Array.from({ length: 12 }, (_, n) => ({
    ...event,
    user: `guest-${n}`,
    page: `/${n}`,
  }));
  send('events', { method: 'POST', body: JSON.stringify([event, ...good]) });
});

await refresh();
