// Sends `count` requests over 200 connections to a loopback port, and prints the figures as JSON.
// Usage: http-load.mjs <port> <count> [GET]
// It speaks on bare sockets, so that it takes little of the CPU that the server needs.
import { once } from 'node:events';
import { connect } from 'node:net';
import { eventAt } from './workload.mjs';

const [port, count] = process.argv.slice(2).map(Number);
const hasBody = process.argv[4] !== 'GET';
const sockets = Array.from({ length: 200 }, () => connect(port, '127.0.0.1').setNoDelay());
await Promise.all(sockets.map((socket) => once(socket, 'connect')));

const latencies = [];
let next = 0;

async function drive(socket) {
  while (next < count) {
    const body = JSON.stringify(eventAt(next++));
    const sentAt = performance.now();
    socket.write(
      hasBody
        ? `POST / HTTP/1.1\r\nHost: bench\r\nContent-Length: ${body.length}\r\n\r\n${body}`
        : 'GET / HTTP/1.1\r\nHost: bench\r\n\r\n',
    );
    let reply = '';
    while (!reply.endsWith('\r\n\r\n')) reply += (await once(socket, 'data'))[0];
    if (!reply.startsWith('HTTP/1.1 204')) throw new Error(`Unexpected reply: ${reply}`);
    latencies.push(performance.now() - sentAt);
  }
  socket.end();
}

const start = performance.now();
await Promise.all(sockets.map(drive));
const ns = ((performance.now() - start) * 1e6) / count;
latencies.sort((a, b) => a - b);
const percentile = (share) => latencies[Math.floor(count * share)];
console.log(JSON.stringify({ ns, p50Ms: percentile(0.5), p99Ms: percentile(0.99) }));
