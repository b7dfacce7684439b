import { spawnSync } from 'node:child_process';

function readConfig(env) {
  const script = `import('./sample/dist/config.js').then((m) => console.log(JSON.stringify(m.config)))`;
  return spawnSync(process.execPath, ['-e', script], { env, encoding: 'utf8' });
}

describe("the sample's environment", () => {
  it('takes a blank setting as unset', () => {
    const { stdout } = readConfig({ PORT: '', DATABASE_URL: ' ', JOURNAL_DIR: '', DEMO_MODE: '' });

    expect(JSON.parse(stdout)).toEqual({ port: 3000, capacity: 50_000, demoMode: false });
  });

  it('ignores the spaces and line ends that env files leave', () => {
    const { stdout } = readConfig({ PORT: ' 8080 ', JOURNAL_DIR: 'data\r', DEMO_MODE: 'True ' });

    expect(JSON.parse(stdout)).toMatchObject({ port: 8080, journalDir: 'data', demoMode: true });
  });

  it.each([
    ['PORT', 'http', 'PORT must be a whole number from 0 to 65535; got "http".'],
    ['PORT', '65536', 'PORT must be a whole number from 0 to 65535; got "65536".'],
    ['CAPACITY', '1.000', 'CAPACITY must be a whole number from 1 to 10000000; got "1.000".'],
    ['DEMO_MODE', 'maybe', 'DEMO_MODE must be 1 or 0; got "maybe".'],
    ['DATABASE_URL', 'me:secret@db', 'DATABASE_URL must start with postgres:// or postgresql://.'],
    ['REDIS_URL', '127.0.0.1:6379', 'REDIS_URL must start with redis:// or rediss://.'],
  ])('refuses %s=%s in one line', (name, value, reason) => {
    expect(readConfig({ [name]: value })).toMatchObject({ status: 1, stderr: `${reason}\n` });
  });
});
