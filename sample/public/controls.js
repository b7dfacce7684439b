import { figure, find, findAll } from './dom.js';

const buttons = findAll('[data-control]');

export function showControls(demo) {
  find('#controls').hidden = !demo;
  find('#hint').hidden = Boolean(demo);
  if (!demo) return;
  for (const button of buttons) {
    button.setAttribute('aria-pressed', demo[button.dataset.control] === button.dataset.mode);
  }
  find('#refused').textContent = figure(demo.refused);
}

for (const button of buttons) {
  const { control, mode } = button.dataset;
  button.addEventListener('click', () => send(`demo/${control}/${mode}`, { method: 'PUT' }));
}

find('#bad-event').addEventListener('click', () => {
  const event = { user: 'crawler', page: `/search?q=${'very-'.repeat(100)}long`, at: Date.now() };
  send('events', { method: 'POST', body: JSON.stringify(event) });
});

function send(path, request) {
  // The next refresh says so if the service is gone.
  fetch(path, request).catch(() => undefined);
}
