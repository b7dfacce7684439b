import { execFile } from 'node:child_process';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';

const entry = pathToFileURL(resolve('dist/esm/core/index.js'));

// The delay is far beyond the test's own limit, so a script that waited it out would fail.
function run(options, body) {
  const script = `
    import { DispenserBuffer } from '${entry}';
    const print = (value) => console.log(JSON.stringify(value));
    const dispenser = new DispenserBuffer({ batchSize: 5, maxDelayMs: 600000, ${options} });
    ${body}`;
  const args = ['--input-type=module', '--eval', script];
  return promisify(execFile)(process.execPath, args, { timeout: 25_000 });
}

describe('a script that simply ends', () => {
  it('first serves a subscriber for as long as it asks', async () => {
    const body = `
      const subscription = dispenser.subscribe(async (events) => {
        print(events);
        subscription.ask(1);
      });
      subscription.ask(1);
      dispenser.append([1, 2, 3]);`;
    expect(await run('', body)).toEqual({ stdout: '[1]\n[2]\n[3]\n', stderr: '' });
  });

  it('first serves a loop that waits', async () => {
    const body = `
      dispenser.append([1, 2]);
      for await (const events of dispenser.stream()) { print(events); break; }`;
    expect(await run('', body)).toEqual({ stdout: '[1,2]\n', stderr: '' });
  });

  it('dead-letters what nobody asked for or finished', async () => {
    const options = 'onDeadLetter: (letters) => print(letters.map(({ item }) => item))';
    const body = `
      dispenser.subscribe(() => new Promise(() => {})).ask(1);
      dispenser.append([1, 2, 3]);`;
    expect(await run(options, body)).toEqual({ stdout: '[1,2,3]\n', stderr: '' });
  });

  it('logs what is left, and the drops that the rate limit held back', async () => {
    const body = `
      dispenser.append([1, 2, 3, 4, 5, 6]);
      setImmediate(() => dispenser.append([7, 8]));`;
    const { stderr } = await run("capacity: 5, overflow: 'dropOldest'", body);
    expect(stderr).toMatch(/dropped 1 event:.*dropped 2 events:.*5 events left undelivered/s);
  });
});
