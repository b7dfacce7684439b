// One contender in a process of its own, which runs a round whenever its parent asks.
// To profile one: node --expose-gc --cpu-prof bench/contender.mjs queue ours
import { cases } from './cases/index.mjs';

const [id, name, serverUrl] = process.argv.slice(2);
const { contenders, count, counts } = cases.find((each) => each.id === id);
const round = (items) => contenders[name](items, serverUrl);

if (process.send) {
  process.on('message', async (items) => process.send(await round(items)));
  process.on('disconnect', () => process.exit());
  process.send('ready');
} else {
  for (let i = 0; i < 8; i++) console.log(await round(counts?.[name] ?? count));
}
