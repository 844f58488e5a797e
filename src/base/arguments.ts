// Checks for what callers pass in. A message names the argument and never repeats its value, which may be a secret.
import { types } from 'node:util'

/** These have no named fields, so given as options they would be ignored. */
const NOT_OPTIONS: readonly ((value: object) => boolean)[] = [
  Array.isArray,
  ArrayBuffer.isView,
  types.isAnyArrayBuffer,
  types.isDate,
  types.isMap,
  types.isPromise,
  types.isRegExp,
  types.isSet,
]

export function checkObject(value: unknown, name: string = 'options'): asserts value is object {
  if (typeof value === 'object' && value !== null) {
    if (Object.getPrototypeOf(value) === Object.prototype || !NOT_OPTIONS.some((is) => is(value))) return
  }
  throw new TypeError(`${name} must be an object with named fields`)
}

/** Refuses a non-object and any misspelt option. */
export function checkOptions(options: unknown, known: readonly string[], name: string = 'options'): void {
  checkObject(options, name)
  for (const option of Object.keys(options)) {
    if (!known.includes(option)) {
      throw new TypeError(`Unknown option ${quote(option)}; ${name} may have ${known.join(', ')}`)
    }
  }
}

/**
 * Refuses an options object after the `taken` arguments that a public call has, since the call would ignore it.
 * Other extra arguments are harmless: a method may be handed to `forEach`, `map` or an event emitter.
 */
export function refuseOptions(given: IArguments, taken: number, call: string): void {
  // The rest is a function of its own, so that V8 inlines this one into hot calls and never builds `arguments`.
  if (given.length > taken) refuseExtraArgument(given, taken, call)
}

function refuseExtraArgument(given: IArguments, taken: number, call: string): void {
  const extra = optionsAt(given, taken)
  for (const option in extra) {
    if (Reflect.get(extra, option) === undefined) continue
    throw new TypeError(`Unknown option ${quote(option)}; ${call} takes no options in that place`)
  }
}

/** The argument at an index, if it is a plain object and does not come from `forEach`. */
export function optionsAt(given: IArguments, index: number): object | undefined {
  const argument: unknown = given[index]
  const last: unknown = given[given.length - 1]
  const fromForEach = given.length === 3 && (Array.isArray(last) || types.isMap(last) || types.isSet(last))
  if (fromForEach || typeof argument !== 'object' || argument === null) return undefined
  // The constructor is compared by name, since a test runner's objects come from another realm.
  return (argument.constructor?.name ?? 'Object') === 'Object' ? argument : undefined
}

export function checkInteger(value: unknown, name: string, min: number, max: number = Number.MAX_SAFE_INTEGER): number {
  if (typeof value !== 'number') throw new TypeError(`${name} must be a number`)
  if (!Number.isInteger(value) || value < min || value > max) {
    const range = max === Number.MAX_SAFE_INTEGER ? `${min} or more` : `from ${min} to ${max}`
    throw new RangeError(`${name} must be a whole number, ${range}; got ${value}`)
  }
  return value
}

const TYPED_ARRAY: object = Object.getPrototypeOf(Uint8Array.prototype)
const trueLength = Object.getOwnPropertyDescriptor(TYPED_ARRAY, 'length')?.get as (this: Uint8Array) => number

/** Also refuses an array that overrides `length`, since a copy of that many bytes could fail halfway. */
export function checkBytes(value: unknown, name: string): Uint8Array {
  if (!types.isUint8Array(value) || value.length !== trueLength.call(value)) {
    throw new TypeError(`${name} must be a Uint8Array or Buffer`)
  }
  return value
}

export function checkText(text: unknown, name: string): string {
  if (typeof text !== 'string') throw new TypeError(`${name} must be a string`)
  // UTF-8 would turn a lone surrogate into U+FFFD, and two different keys into one.
  if (!text.isWellFormed()) throw new RangeError(`${name} is not valid Unicode; store such data as binary`)
  return text
}

export function checkBoolean(value: unknown, name: string): boolean {
  if (typeof value !== 'boolean') throw new TypeError(`${name} must be true or false`)
  return value
}

export function checkChoice<T extends string>(value: unknown, name: string, choices: readonly T[]): T {
  if (!choices.includes(value as T)) throw new TypeError(`${name} must be one of ${choices.map(quote).join(', ')}`)
  return value as T
}

export function checkFunction(value: unknown, name: string): void {
  if (typeof value !== 'function') throw new TypeError(`${name} must be a function`)
}

export function isInRange(offset: number, length: number, size: number): boolean {
  return Number.isInteger(offset) && Number.isInteger(length) && offset >= 0 && length >= 0 && offset + length <= size
}

/** Refuses a byte range that is not inside `0..size`. */
export function checkRange(offset: number, length: number, size: number): void {
  if (isInRange(offset, length, size)) return
  checkInteger(offset, 'offset', 0)
  checkInteger(length, 'length', 0)
  throw new RangeError(`${length} bytes at offset ${offset} pass the end, which is at ${size}`)
}

/** Refuses an async function or a generator, for a callback whose arguments are valid only until it returns. */
export function checkSynchronous(callback: unknown, name: string): void {
  checkFunction(callback, name)
  if (types.isAsyncFunction(callback) || types.isGeneratorFunction(callback)) throw notSynchronous(name)
}

/** Refuses the result of such a callback if it is a promise, which `checkSynchronous` cannot foresee. */
export function checkSynchronousResult<T>(result: T, name: string): T {
  if (typeof (result as PromiseLike<unknown> | undefined)?.then === 'function') throw notSynchronous(name)
  return result
}

function notSynchronous(name: string): TypeError {
  return new TypeError(`${name} must be synchronous: its scope ends when it returns. Await what you need first`)
}

/** Quotes text from a user or a file so that it cannot act on a terminal. */
export function quote(text: string): string {
  return JSON.stringify(text).replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`
  })
}
