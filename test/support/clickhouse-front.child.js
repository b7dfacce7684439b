// ClickHouse's own engine, as chdb embeds it, behind as much of its HTTP interface as the client uses.
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { Session } from 'chdb';

const [directory] = process.argv.slice(2);
const NOT_SETTINGS = ['query', 'query_id', 'database', 'default_format', 'wait_end_of_query'];
const quote = (text) => `'${text.replace(/['\\]/g, '\\$&')}'`;

const keeper = new Session(directory);
const idle = [];
/** chdb names its queries itself, so each carries the client's id as its comment. */
const running = new Map();

async function execute(params, body) {
  const sql = params.has('query') ? `${params.get('query')}\n${body}` : body;
  const killed = /^KILL QUERY WHERE query_id = ('[^']+')/.exec(sql)?.[1];
  if (killed) {
    await keeper.queryAsync(`KILL QUERY WHERE Settings['log_comment'] = ${killed}`);
    await running.get(killed);
    return '';
  }
  const id = quote(params.get('query_id') ?? '');
  const session = idle.pop() ?? new Session(directory);
  const names = [...params.keys()].filter((name) => !NOT_SETTINGS.includes(name));
  const answer = (async () => {
    try {
      const settings = names.map((name) => `${name} = ${quote(params.get(name))}`);
      session.query(`USE \`${params.get('database') ?? 'default'}\``);
      session.query(`SET ${[`log_comment = ${id}`, ...settings]}`);
      const format = params.get('default_format') ?? 'TabSeparated';
      return (await session.queryAsync(sql, { format })).text();
    } finally {
      session.query(`SET ${['log_comment', ...names].map((name) => `${name} = DEFAULT`)}`);
      idle.push(session);
      running.delete(id);
    }
  })();
  running.set(id, Promise.allSettled([answer]));
  return answer;
}

const server = createServer(async (request, response) => {
  try {
    const raw = await buffer(request);
    const body = request.headers['content-encoding'] === 'gzip' ? gunzipSync(raw) : raw;
    const { searchParams } = new URL(request.url, 'http://localhost');
    response.end(await execute(searchParams, body.toString()));
  } catch (error) {
    response.writeHead(500, { 'X-ClickHouse-Exception-Code': error.clickhouseCode ?? 0 });
    response.end(error.message);
  }
});
server.keepAliveTimeout = 30_000;
server.listen(0, '127.0.0.1', () => {
  console.log(JSON.stringify({ event: 'listening', port: server.address().port }));
});
// The parent has gone.
process.stdin.on('end', () => process.kill(process.pid, 'SIGKILL')).resume();
