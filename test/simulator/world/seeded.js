/** Repeatable chance. */
export function seeded(seed) {
  const random = () => {
    seed = (seed + 0x9e3779b9) | 0;
    let bits = Math.imul(seed ^ (seed >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  };
  const int = (below) => Math.floor(random() * below);
  return { random, int, pick: (...values) => values[int(values.length)] };
}
