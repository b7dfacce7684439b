// What a sink remembers between calls. A processor may make its sink anew in each one, so the
// memory belongs to the client.

/** Returns a function that gives one value for each client and name. */
export function perClient<V>(): (client: object, name: string, create: () => V) => V {
  const clients = new WeakMap<object, Map<string, V>>();
  return (client, name, create) => {
    const values = clients.get(client) ?? new Map<string, V>();
    clients.set(client, values);
    if (!values.has(name)) values.set(name, create());
    return values.get(name)!;
  };
}

/** A map that forgets its oldest entries beyond a total weight. It always keeps the newest. */
export class Recent<V> {
  private readonly entries = new Map<string, { value: V; weight: number }>();
  private weight = 0;

  constructor(private readonly limit: number) {}

  get(key: string): V | undefined {
    return this.entries.get(key)?.value;
  }

  set(key: string, value: V, weight = 1): void {
    this.delete(key);
    this.weight += weight;
    for (const oldest of this.entries.keys()) {
      if (this.weight <= this.limit) break;
      this.delete(oldest);
    }
    this.entries.set(key, { value, weight });
  }

  delete(key: string): void {
    this.weight -= this.entries.get(key)?.weight ?? 0;
    this.entries.delete(key);
  }
}
