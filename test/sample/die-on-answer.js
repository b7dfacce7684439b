// Preloaded into the sample: it is killed the instant that its first answer has gone out.
import { subscribe } from 'node:diagnostics_channel';

subscribe('http.server.response.finish', () => process.kill(process.pid, 'SIGKILL'));
