import { usePeers } from './with-peers';

it('works with every optional peer', async () => {
  expect(await usePeers()).toEqual([5]);
}, 30_000);
