// The compiler alone cannot say whether a type still serves: two copies of a class with private
// members never match, and it lets an optional member vanish. So this walks both types together.
import ts from 'typescript';

const { TypeFlags, SymbolFlags } = ts;

/** Which way a value goes: from the user, to the user, or neither, for a type's bare name. */
const [IN, OUT, NAMED] = ['in', 'out', 'named'];
const REVERSE = { [IN]: OUT, [OUT]: IN, [NAMED]: NAMED };

/** The user writes these, even where a function hands them back. */
const WRITTEN_BY_USERS = /(Options|Definition|Defaults)$/;
/** The library makes these, and its classes' instances, even where a function takes them. */
const MADE_BY_LIBRARY = /^ObservableBuffer$/;
/** These have no shape until a call is inferred. test/nest/types/usage.ts makes the released calls. */
const INFERRED = /^CheckedAsyncOptions$/;

const is = (type, flags) => (type.flags & flags) !== 0;
const isObject = (type) => is(type, TypeFlags.Object | TypeFlags.Intersection);
const isOptional = (symbol) => is(symbol, SymbolFlags.Optional);
const membersOf = (type) => (type.isUnion() ? type.types : [type]);
const isHidden = (node) =>
  (node && ts.getCombinedModifierFlags(node) & ts.ModifierFlags.NonPublicAccessibilityModifier) > 0;
const placeOf = ({
  symbol: {
    declarations: [node],
  },
}) => node.parent.typeParameters?.indexOf(node);

/** Each method returns the faults that it finds, as lines that begin with `path`. */
export class TypeComparison {
  #checker;
  #releasedFiles;
  #known = new Map();
  /** Type parameters that the release did not have, for which its programs get the default. */
  #added = new Set();

  constructor(checker, releasedFiles) {
    this.#checker = checker;
    this.#releasedFiles = releasedFiles;
  }

  ofExport(old, now) {
    const checker = this.#checker;
    const meanings = [
      [SymbolFlags.Type, 'type', NAMED, (symbol) => checker.getDeclaredTypeOfSymbol(symbol)],
      [SymbolFlags.Value, 'value', OUT, (symbol) => checker.getTypeOfSymbol(symbol)],
    ];
    const parametersOf = ({ flags, declarations: [node] }) =>
      flags & SymbolFlags.Type ? node.typeParameters?.map((p) => checker.getTypeAtLocation(p)) : [];
    const faults = this.#typeParameters(parametersOf(old), parametersOf(now), old.name);
    for (const [flags, word, flow, typeOf] of meanings.filter(([flags]) => is(old, flags))) {
      if (!is(now, flags)) faults.push(`${old.name} is no longer a ${word}`);
      else faults.push(...this.#compare(typeOf(old), typeOf(now), flow, old.name));
    }
    return faults;
  }

  #compare(old, now, flow, path) {
    const checker = this.#checker;
    if (this.#added.has(now)) now = now.getDefault() ?? checker.getUnknownType();
    // What a conditional type gives is pinned by the released tests that compile their fixtures.
    if (old === now || is(old, TypeFlags.Conditional) || is(now, TypeFlags.Any)) return [];
    if (INFERRED.test(now.aliasSymbol?.name ?? '')) return [];
    if (flow === OUT ? is(old, TypeFlags.Unknown | TypeFlags.Void) : is(now, TypeFlags.Unknown))
      return [];
    if (is(old, TypeFlags.Unknown) && is(now, TypeFlags.Conditional)) return [];
    // A union can take everything, as `{} | null | undefined` does, though no member of it does.
    if (flow === IN && is(old, TypeFlags.Unknown) && checker.isTypeAssignableTo(old, now))
      return [];
    if (old.isUnion() || now.isUnion()) return this.#unions(old, now, flow, path);
    if (isObject(old) && isObject(now)) return this.#objects(old, now, flow, path);
    if (is(old, now.flags & TypeFlags.IndexedAccess))
      return this.#compare(old.objectType, now.objectType, flow, path);
    if (is(old, now.flags & TypeFlags.Index)) return this.#compare(old.type, now.type, NAMED, path);
    if (is(old, now.flags & TypeFlags.TypeParameter) && placeOf(old) === placeOf(now)) return [];
    const [from, to] = flow === OUT ? [now, old] : [old, now];
    const fits = !is(old, TypeFlags.Any) && checker.isTypeAssignableTo(from, to);
    return fits ? [] : [`${path} was ${this.#show(old)}, and is ${this.#show(now)}`];
  }

  /** No member may go. What the user gets may gain only another name, or another kind of object. */
  #unions(old, now, flow, path) {
    const [olds, nows] = [membersOf(old), membersOf(now)];
    const faultsOf = (a, b) => this.#compare(a, b, flow, path);
    const kept = olds.filter((a) => flow !== OUT || !is(a, TypeFlags.Undefined | TypeFlags.Null));
    const lost = kept.flatMap((a) => {
      if (nows.some((b) => faultsOf(a, b).length === 0)) return [];
      const alike = isObject(a) ? nows.filter(isObject).map((b) => faultsOf(a, b)) : [];
      const [nearest] = alike.sort((x, y) => x.length - y.length);
      return nearest ?? [`${path} has lost ${this.#show(a)}`];
    });
    if (flow !== OUT || lost.length > 0) return lost;
    const isExpected = (b) =>
      olds.some((a) => faultsOf(a, b).length === 0) ||
      (b.isStringLiteral() && olds.some((a) => a.isStringLiteral())) ||
      (isObject(b) && olds.filter(isObject).length > 1);
    return nows.filter((b) => !isExpected(b)).map((b) => `${path} may now be ${this.#show(b)}`);
  }

  #objects(old, now, flow, path) {
    const checker = this.#checker;
    // A tuple, or a type of the language or of a peer, such as Promise.
    const isLikeTuple =
      checker.isTupleType(old) && `${old.target.elementFlags}` === `${now.target?.elementFlags}`;
    if (isLikeTuple || (old.target?.typeParameters && old.target === now.target)) {
      const [olds, nows] = [old, now].map((type) => checker.getTypeArguments(type));
      return olds.flatMap((each, at) => this.#compare(each, nows[at], flow, path));
    }
    const name = this.#releasedName(old) ?? '';
    if (WRITTEN_BY_USERS.test(name)) flow = IN;
    else if (
      MADE_BY_LIBRARY.test(name) ||
      (name && is(old.symbol ?? old.aliasSymbol, SymbolFlags.Class))
    )
      flow = OUT;

    const key = `${old.id} ${now.id} ${flow}`;
    if (!this.#known.has(key)) {
      // A type that mentions itself is taken to fit there.
      this.#known.set(key, []);
      this.#known.set(key, [
        ...this.#properties(old, now, flow, name || path),
        ...this.#signatures(old.getCallSignatures(), now.getCallSignatures(), flow, name || path),
        ...this.#signatures(
          old.getConstructSignatures(),
          now.getConstructSignatures(),
          flow,
          `new ${name || path}`,
        ),
      ]);
    }
    return this.#known.get(key);
  }

  #properties(old, now, flow, path) {
    const [olds, nows] = [old, now].map((type) => {
      const shown = type.getProperties().filter((each) => !isHidden(each.valueDeclaration));
      return new Map(
        shown.filter(({ name }) => name !== 'prototype').map((each) => [each.name, each]),
      );
    });
    const faults = [...olds].flatMap(([name, a]) => {
      const [b, at] = [nows.get(name), `${path}.${name}`];
      // To take an Iterable in place of an Array is to ask for less.
      if (!b) return flow === OUT || this.#isReleased(a) ? [`${at} is gone`] : [];
      if (flow === IN && isOptional(a) && !isOptional(b)) return [`${at} is now required`];
      if (flow === OUT && !isOptional(a) && isOptional(b)) return [`${at} may now be absent`];
      return this.#compare(...[a, b].map((each) => this.#checker.getTypeOfSymbol(each)), flow, at);
    });
    const demanded = [...nows].filter(
      ([name, b]) => flow === IN && !olds.has(name) && !isOptional(b),
    );
    const [a, b] = [old, now].map((type) => type.getStringIndexType());
    if (a) faults.push(...(b ? this.#compare(a, b, flow, `${path}[]`) : [`${path}[] is gone`]));
    return [...faults, ...demanded.map(([name]) => `${path}.${name} is new and required`)];
  }

  #signatures(olds, nows, flow, path) {
    const isOpen = (signature) => !isHidden(signature.declaration);
    return olds.filter(isOpen).flatMap((old) => {
      const tries = nows.filter(isOpen).map((now) => this.#signature(old, now, flow, path));
      return tries.sort((a, b) => a.length - b.length)[0] ?? [`${path} can no longer be called`];
    });
  }

  #signature(old, now, flow, path) {
    const typeOf = (parameter) => this.#checker.getTypeOfSymbol(parameter);
    const outer = new Set(this.#added);
    const faults = this.#typeParameters(old.typeParameters, now.typeParameters, path);
    if (flow === OUT && now.minArgumentCount > old.minArgumentCount)
      faults.push(`${path}() needs more arguments`);
    for (const [place, a] of old.parameters.entries()) {
      const [b, at] = [now.parameters[place], `${path}(${a.name})`];
      faults.push(
        ...(b ? this.#compare(typeOf(a), typeOf(b), REVERSE[flow], at) : [`${at} is gone`]),
      );
    }
    const [a, b] = [old, now].map((signature) => signature.getReturnType());
    // A function that is to return void may return anything.
    if (flow !== IN || !is(b, TypeFlags.Void))
      faults.push(...this.#compare(a, b, flow, `${path}()`));
    this.#added = outer;
    return faults;
  }

  #typeParameters(olds = [], nows = [], path) {
    const unknown = this.#checker.getUnknownType();
    const added = nows.slice(olds.length);
    for (const parameter of added) this.#added.add(parameter);
    const faults = olds.flatMap((old, place) => {
      const [now, at] = [nows[place], `${path}<${old.symbol.name}>`];
      if (!now) return [`${at} is gone`];
      if (old.getDefault() && !now.getDefault()) return [`${at} has lost its default`];
      return this.#compare(old.getConstraint() ?? unknown, now.getConstraint() ?? unknown, IN, at);
    });
    const demanded = added.filter((parameter) => !parameter.getDefault());
    return [...faults, ...demanded.map(({ symbol }) => `${path}<${symbol.name}> needs a default`)];
  }

  #releasedName(type) {
    const symbol = type.aliasSymbol ?? type.symbol;
    const isNamed =
      symbol && is(symbol, SymbolFlags.Class | SymbolFlags.Interface | SymbolFlags.TypeAlias);
    return isNamed && this.#isReleased(symbol) ? symbol.name : undefined;
  }

  #isReleased({ declarations = [] }) {
    return declarations.some((node) => this.#releasedFiles.has(node.getSourceFile().fileName));
  }

  #show(type) {
    return this.#checker.typeToString(type);
  }
}
