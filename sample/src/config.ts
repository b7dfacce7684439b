/** The environment, read once. sample/README.md describes each setting. */
export const config = {
  port: integer('PORT', 0, 65_535) ?? 3000,
  capacity: integer('CAPACITY', 1, 10_000_000) ?? 50_000,
  databaseUrl: url('DATABASE_URL', ['postgres', 'postgresql']),
  pgliteDir: text('PGLITE_DIR'),
  journalDir: text('JOURNAL_DIR'),
  redisUrl: url('REDIS_URL', ['redis', 'rediss']),
  demoMode: flag('DEMO_MODE'),
};

function text(name: string): string | undefined {
  return process.env[name]?.trim() || undefined;
}

function integer(name: string, min: number, max: number): number | undefined {
  const value = text(name);
  if (value === undefined) return undefined;
  if (/^\d+$/.test(value) && Number(value) >= min && Number(value) <= max) return Number(value);
  return refuse(`${name} must be a whole number from ${min} to ${max}; got "${value}".`);
}

function flag(name: string): boolean {
  const value = text(name) ?? '0';
  if (/^(1|true|yes|on)$/i.test(value)) return true;
  if (/^(0|false|no|off)$/i.test(value)) return false;
  return refuse(`${name} must be 1 or 0; got "${value}".`);
}

function url(name: string, schemes: string[]): string | undefined {
  const value = text(name);
  const starts = schemes.map((scheme) => `${scheme}://`);
  if (value === undefined || starts.some((start) => value.startsWith(start))) return value;
  // The value is not shown, since it may hold a password.
  return refuse(`${name} must start with ${starts.join(' or ')}.`);
}

function refuse(reason: string): never {
  console.error(reason);
  process.exit(1);
}
