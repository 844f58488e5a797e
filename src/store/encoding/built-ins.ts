// Telling ordinary objects, whose fields are their contents, from those that keep their state out of sight. No list of
// classes is kept, so the answer also holds for the built-ins of later runtimes, and for objects of another realm.
import { Stream } from 'node:stream'
import { types } from 'node:util'

/** What the classes above an object say about it. */
interface Ancestry {
  /** The name of the nearest class that the runtime provides, other than Object. */
  readonly builtIn: string | undefined
  readonly mayHideState: boolean
}

const NO_ANCESTRY: Ancestry = { builtIn: undefined, mayHideState: false }
const ancestries = new WeakMap<object, Ancestry>()

/** A use of a private field, as it is written or as TypeScript, Babel and esbuild compile it for older runtimes. */
const PRIVATE_FIELD = /\.#|(\.set|private\w+)\(this,/i
const NATIVE_FUNCTION = /^function [^({][^{]*\{\s*\[native code\]\s*\}\s*$/
/** The source of a bound function, of a Proxy of a class and of a native class without a name, as of `process.env`. */
const UNSEEN_SOURCE = 'function () { [native code] }'

export const ERROR_CLASSES: readonly ErrorConstructor[] = [
  Error,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
]

/**
 * ECMAScript and Web IDL give each class a read-only `Symbol.toStringTag`, such as `Blob` or `Intl.Locale`. An app's
 * class may have a tag too, but it is not named after a global.
 */
function standardTagOf(object: object): string | undefined {
  const { value, writable } = Object.getOwnPropertyDescriptor(object, Symbol.toStringTag) ?? {}
  return typeof value === 'string' && !writable && value.split('.')[0] in globalThis ? value : undefined
}

function ancestryOf(prototype: object | null): Ancestry {
  if (prototype === null) return NO_ANCESTRY
  let ancestry = ancestries.get(prototype)
  if (ancestry === undefined) {
    ancestry = examine(prototype)
    ancestries.set(prototype, ancestry)
  }
  return ancestry
}

function examine(prototype: object): Ancestry {
  const parent: object | null = Object.getPrototypeOf(prototype)
  // The end of the chain is the Object.prototype of some realm.
  if (parent === null) return NO_ANCESTRY
  const above = ancestryOf(parent)
  const constructor: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value
  const source = sourceOf(constructor)
  return {
    builtIn: standardTagOf(prototype) ?? nativeNameOf(prototype, constructor) ?? above.builtIn,
    mayHideState: above.mayHideState || source === UNSEEN_SOURCE || PRIVATE_FIELD.test(source),
  }
}

const sourceOf = (value: unknown): string =>
  typeof value === 'function' ? Function.prototype.toString.call(value) : ''
const isNative = (value: unknown): boolean => NATIVE_FUNCTION.test(sourceOf(value))

/** A few built-in prototypes, such as that of all iterators, have no tag and no constructor, only native methods. */
function nativeNameOf(prototype: object, constructor: unknown): string | undefined {
  if (typeof constructor === 'function') {
    return isNative(constructor) && constructor.name !== 'Object' ? constructor.name : undefined
  }
  const members = Reflect.ownKeys(prototype).map((name) => Object.getOwnPropertyDescriptor(prototype, name))
  return members.length > 0 && members.every((member) => isNative(member?.value ?? member?.get)) ? 'object' : undefined
}

/**
 * The one of `ERROR_CLASSES` that the object descends from, with no other built-in, such as AggregateError, between.
 */
export function standardErrorClassOf(object: object): ErrorConstructor | undefined {
  const { builtIn } = ancestryOf(Object.getPrototypeOf(object))
  return ERROR_CLASSES.find(({ name }) => name === builtIn)
}

/** Whether the object is the runtime's own, or has no field and shows signs of state that is kept elsewhere. */
export function hidesState(object: object): boolean {
  const prototype: object | null = Object.getPrototypeOf(object)
  if (prototype === Object.prototype) return Symbol.toStringTag in object && standardTagOf(object) !== undefined
  const { builtIn, mayHideState } = ancestryOf(prototype)
  // An error class of the old style has Error.prototype above it, and keeps everything in fields. An EventTarget, like
  // an EventEmitter, adds only listeners to an app's class.
  if (builtIn !== undefined && builtIn !== 'EventTarget' && standardErrorClassOf(object) === undefined) return true
  // Node's streams have no tag, and neither have the pointers of addons.
  if (object instanceof Stream || types.isExternal(object)) return true
  if (prototype === null || Object.keys(object).length > 0) return false
  return mayHideState || builtIn !== undefined || hasHiddenParts(object)
}

function hasHiddenParts(object: object): boolean {
  return Object.getOwnPropertySymbols(object).length > 0 || typeof Reflect.get(object, 'toJSON') === 'function'
}

/** Names the class only if it is built in, since any other name is the caller's data. */
export function hiddenStateError(object: object, advice: string): TypeError {
  const builtIn = standardTagOf(object) ?? ancestryOf(Object.getPrototypeOf(object)).builtIn
  const what = builtIn === undefined ? 'an object whose state is not in its fields' : `a built-in ${builtIn}`
  return new TypeError(`value holds ${what}, which would not come back; ${advice}`)
}

/** Whether an array has no holes and no named fields. */
export function isDense(array: readonly unknown[]): boolean {
  // Counted first, since an array with few items may have a huge length.
  if (Object.values(array).length !== array.length) return false
  for (let index = 0; index < array.length; index++) if (!(index in array)) return false
  return true
}
