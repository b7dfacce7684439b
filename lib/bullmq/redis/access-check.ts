import type { TransportRole } from '../../core/model/ports/transport.js';
import { TransportError } from '../transport.error.js';
import type { BufferKeys } from './buffer-keys.js';
import type { RedisLink } from './redis-link.js';

// Each command with what follows its key. Redis does not undo a script that is refused half way.
const TO_ADD = ['SET v', 'HMSET f v', 'XADD * f v', 'LPUSH v'];
const TO_TAKE = [
  'SET v',
  'HMSET f v',
  'XADD * f v',
  'HINCRBY f 1',
  'LREM 1 v',
  'RPUSH v',
  'SADD v',
];

const NEEDS: Record<TransportRole, readonly string[]> = {
  producer: TO_ADD,
  consumer: TO_TAKE,
  both: [...new Set([...TO_ADD, ...TO_TAKE])],
};

// Redis before 7.0 cannot be asked.
const FORBIDDEN = `
local forbidden = {}
for _, line in ipairs(redis.acl_check_cmd and ARGV or {}) do
  local words = {}
  for word in string.gmatch(line, '%S+') do table.insert(words, word) end
  if not redis.acl_check_cmd(words[1], KEYS[1], unpack(words, 2)) then
    table.insert(forbidden, words[1])
  end
end
return forbidden`;

/** Rejects if the user's ACL would stop one of BullMQ's scripts with a job in no list. */
export async function checkAccess(
  link: RedisLink,
  keys: BufferKeys,
  role: TransportRole,
  buffer: string,
): Promise<void> {
  const forbidden = (await link.script(
    FORBIDDEN,
    [`${keys.queues}0:wait`],
    NEEDS[role],
  )) as string[];
  if (forbidden.length === 0) return;
  const detail = `Redis denied access (NOPERM); the user's ACL must allow ${forbidden.join(', ')}`;
  throw new TransportError('BUFFER_TRANSPORT_DENIED', buffer, detail);
}
