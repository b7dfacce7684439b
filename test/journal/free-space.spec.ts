import { spaceOf } from '../../lib/journal/storage/disk-gauge.js';

const [EXT4, FUSE, ZFS] = [0xef53, 0x65735546, 0x2fc12fc1];

it.each([
  ['ext4', { type: EXT4, bsize: 4096 }, 4096],
  ['ZFS', { type: ZFS, bsize: 131_072 }, 131_072],
  ["Docker's shared folder", { type: FUSE, bsize: 1_048_576, frsize: 4096 }, 4096],
  ['that folder, where Node gives no frsize', { type: FUSE, bsize: 1_048_576 }, Infinity],
])('the space of %s is right, or unknown', (_, stats, unit) => {
  expect(spaceOf({ blocks: 10, bfree: 3, bavail: 3, ...stats })).toEqual({
    size: 10 * unit,
    free: 3 * unit,
  });
});
