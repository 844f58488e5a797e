// The optional arguments of `put` and `clear`. These methods may be handed to `forEach` or an event emitter, whose
// arguments they ignore.
import { types } from 'node:util'
import { checkOptions, optionsAt, refuseOptions } from '../base/arguments.js'
import { NEVER } from './btree/node.js'
import type { PutOptions } from './collection.js'
import type { KeyCodec } from './encoding/codecs.js'
import { RANGE_NAMES, type RangeOptions } from './range.js'

const KEY_LIKE: readonly ((value: unknown) => boolean)[] = [
  ...[ArrayBuffer.isView, Array.isArray, types.isAnyArrayBuffer, types.isDate],
  ...[types.isMap, types.isPromise, types.isRegExp, types.isSet],
]

/** Whether a caller may have meant it as keys or a name. An event's number is no key, unless keys are tuples. */
function isKeyLike(value: unknown, hasTuples: boolean): boolean {
  if (typeof value !== 'object') return typeof value === 'string' || (hasTuples && value !== undefined)
  return KEY_LIKE.some((is) => is(value))
}

/** A plain object, or any other with one of these fields. */
function optionsWith(given: IArguments, index: number, names: readonly string[]): object | undefined {
  const argument: unknown = given[index]
  const isObject = typeof argument === 'object' && argument !== null && !isKeyLike(argument, false)
  return isObject && names.some((name) => name in argument) ? argument : optionsAt(given, index)
}

/** Refuses unknown options, also inherited ones, but for those that are undefined. */
function checkDefined(options: object, names: readonly string[]): void {
  for (const name in options) {
    if (!names.includes(name) && Reflect.get(options, name) !== undefined) checkOptions({ [name]: true }, names)
  }
}

/** From the arguments of `put`. Without one it is `NEVER`. */
export function timeToLive(given: IArguments): number {
  refuseOptions(given, 3, 'put')
  const options: PutOptions = optionsWith(given, 2, ['ttlMs']) ?? {}
  checkDefined(options, ['ttlMs'])
  const { ttlMs = NEVER } = options
  if (typeof ttlMs !== 'number') throw new TypeError('ttlMs must be a number of milliseconds')
  if (!(ttlMs > 0)) throw new RangeError(`ttlMs must be more than zero; got ${ttlMs}`)
  return ttlMs
}

/** From the arguments of `clear`. A caller who gives it a name or a key does not mean every key. */
export function rangeToClear<K>(given: IArguments, keys: KeyCodec<K>): RangeOptions<K> {
  refuseOptions(given, 1, 'clear')
  const hasTuples = keys.encodePrefix !== undefined
  // `forEach` passes three arguments, and a signal its name and its number.
  const isFromCallback = !hasTuples && typeof given[1] === 'number'
  if (given.length <= 2 && !isFromCallback && isKeyLike(given[0], hasTuples)) {
    throw new TypeError(
      'clear takes no name or key; give it a range, such as { prefix }, or nothing to remove every key',
    )
  }
  const options: Record<string, unknown> = {}
  const range = optionsWith(given, 0, RANGE_NAMES) ?? {}
  checkDefined(range, RANGE_NAMES)
  for (const name of RANGE_NAMES) options[name] = Reflect.get(range, name)
  return options
}
