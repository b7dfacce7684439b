import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';

/** A Node script in a process of its own, which reports by printing `{ event, … }` JSON lines. */
export class Child {
  events = [];
  /** All else that it printed. */
  output = '';
  #waiters = new Set();
  #hasExited = false;

  constructor(script, args = [], options = {}) {
    this.process = spawn(process.execPath, [script, ...args], options);
    this.process.stderr.on('data', (chunk) => (this.output += chunk));
    createInterface({ input: this.process.stdout }).on('line', (line) => {
      if (line.startsWith('{"event"')) this.events.push(JSON.parse(line));
      else this.output += `${line}\n`;
      this.#notify();
    });
    /** Resolves with `{ code, signal }` once all its output has been read. */
    this.exited = new Promise((resolve) => {
      this.process.once('close', (code, signal) => {
        this.#hasExited = true;
        this.#notify();
        resolve({ code, signal });
      });
    });
  }

  /** The reports of this name so far. */
  all(name) {
    return this.events.filter(({ event }) => event === name);
  }

  /** Resolves with the `count`th report of this name, and rejects if the process ends first. */
  waitFor(name, count = 1) {
    return new Promise((resolve, reject) => {
      const check = () => {
        const found = this.all(name)[count - 1];
        if (!found && !this.#hasExited) return;
        this.#waiters.delete(check);
        if (found) resolve(found);
        else reject(new Error(`The process ended before "${name}":\n${this.output}`));
      };
      this.#waiters.add(check);
      check();
    });
  }

  /** Sends a signal, and resolves as `exited` does. */
  kill(signal = 'SIGKILL') {
    this.process.kill(signal);
    return this.exited;
  }

  #notify() {
    for (const check of [...this.#waiters]) check();
  }
}
