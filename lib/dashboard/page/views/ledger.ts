import type { BufferFigures } from '../../protocol.js';
import type { Child } from '../dom.js';
import { figure } from '../format.js';
import { card, facts, note } from './parts.js';

const ROLES = { both: 'Writes and processes', producer: 'Only writes', consumer: 'Only processes' };
const BREAKER = { closed: 'Closed', open: 'Open', halfOpen: 'Half open' };

function ifAny(count: number | undefined): string | undefined {
  return count === undefined ? undefined : figure(count);
}

export function ledgerView(buffer: BufferFigures): Child {
  return card(
    'Ledger',
    note('What became of the items since the start'),
    facts([
      [buffer.type === 'ring' ? 'Readable' : 'Waiting', ifAny(buffer.size)],
      ['In flight', ifAny(buffer.inFlight)],
      [buffer.transport ? 'Handed to the transport' : 'Processed', ifAny(buffer.processed)],
      ['Read by all readers', ifAny(buffer.consumed)],
      ['Merged', ifAny(buffer.merged)],
      ['Removed', ifAny(buffer.removed)],
      ['Dropped', ifAny(buffer.dropped)],
      ['Dead-lettered', ifAny(buffer.deadLettered)],
      ['Written', ifAny(buffer.written)],
    ]),
  );
}

export function setupView(buffer: BufferFigures): Child {
  const { state, breaker, journal, transport } = buffer;
  return card(
    'Delivery',
    undefined,
    facts([
      ['State', buffer.paused ? 'Paused' : state.replace(/^./, (first) => first.toUpperCase())],
      ['Batches', ifAny(buffer.batches)],
      ['Retries', ifAny(buffer.retries)],
      ['Subscribers that ask', ifAny(buffer.subscribed)],
      ['Items asked for', ifAny(buffer.demand)],
      ['Reads', ifAny(buffer.reads)],
      ['Bytes held', ifAny(buffer.bytes || undefined)],
      ['Writes refused', ifAny(buffer.rejected)],
      ['Writers waiting for room', ifAny(buffer.waiters)],
      ['Circuit breaker', breaker && BREAKER[breaker]],
      ['Journal', journal && journalState(journal)],
      ['Waiting on disk', ifAny(journal?.spilled)],
      ['Not yet read from the journal', ifAny(journal?.unread)],
      ['Transport', transport && (transport.connected ? 'Connected' : 'Not connected')],
      ['This instance', transport && ROLES[transport.role]],
      [
        'Backlog of all instances',
        transport && `${figure(transport.backlog)} of ${figure(transport.maxBacklog)} batches`,
      ],
    ]),
  );
}

function journalState({ error, replaying }: NonNullable<BufferFigures['journal']>): string {
  if (error !== undefined) return `Cannot write (${error})`;
  return replaying ? 'Replaying' : 'Working';
}
