import { codecListener } from '../core/model/ports/codec.js';
import type { CodecType } from './codec-types.js';
import { instanceName } from './hidden-state.js';
import { StrictRefusal } from './refusal.js';

/** What an instance loses when only its data is stored. */
type Loss = 'nothing' | 'class' | 'methods';

const losses = new WeakMap<object, Loss>();

/** What one codec does about instances of classes. */
export class ClassRules {
  private readonly listed: ReadonlyMap<unknown, CodecType>;
  private readonly warned = new WeakSet<object>();

  constructor(
    types: readonly CodecType[],
    private readonly isStrict: boolean,
  ) {
    this.listed = new Map(types.map((type) => [type.class.prototype, type]));
  }

  typeOf(prototype: object): CodecType | undefined {
    return this.listed.get(prototype);
  }

  /** For an instance that is about to be stored without its class. It may throw. */
  checkUnlisted(instance: object, prototype: object): void {
    const loss = lossOf(prototype);
    if (loss === 'nothing') return;
    if (this.isStrict) throw new StrictRefusal(`${instanceName(instance)}, which is not in types,`);
    if (loss === 'class') return;
    const warning = (): string =>
      `an item holds ${instanceName(instance)}. Only its data is stored, so it comes back from ` +
      'a journal or a transport without its class, methods or toJSON. To get it back as it is, ' +
      'list the class in msgpackCodec({ types }).';
    const listener = codecListener();
    if (listener !== undefined) {
      listener(prototype, warning);
    } else if (!this.warned.has(prototype)) {
      this.warned.add(prototype);
      process.emitWarning(`msgpackCodec: ${warning()}`);
    }
  }
}

function lossOf(prototype: object | null): Loss {
  if (prototype === null) return 'nothing';
  let loss = losses.get(prototype);
  if (loss === undefined) losses.set(prototype, (loss = inspect(prototype)));
  return loss;
}

function inspect(prototype: object): Loss {
  const { constructor, ...members } = Object.getOwnPropertyDescriptors(prototype) as Record<
    PropertyKey,
    PropertyDescriptor | undefined
  >;
  const maker: unknown = (constructor as PropertyDescriptor | undefined)?.value;
  const isClass = typeof maker === 'function';
  // The language's own classes, of any realm, are either stored as they are or refused.
  if (isClass && /\{\s*\[native code\]\s*\}$/.test(Function.prototype.toString.call(maker))) {
    return 'nothing';
  }
  const inherited = lossOf(Object.getPrototypeOf(prototype) as object | null);
  const hasMethods = Reflect.ownKeys(members).some(
    (key) => 'get' in members[key]! || typeof members[key]!.value === 'function',
  );
  if (hasMethods || inherited === 'methods') return 'methods';
  return isClass ? 'class' : inherited;
}
