// JSON text for a value, unless JSON.stringify would silently empty a part of it, as it does a Map or a Blob.
import { types } from 'node:util'
import { hiddenStateError, hidesState } from './built-ins.js'

export function toJsonText(value: unknown): string {
  const text = stringify(value)
  if (text === undefined) throw new TypeError('value has no JSON form; to remove a key, delete it')
  // A replacer could check as it goes, but makes JSON.stringify several times slower.
  check(value, '')
  return text
}

function stringify(value: unknown): string | undefined {
  try {
    return JSON.stringify(value)
  } catch (error) {
    if (!(error instanceof TypeError && error.message.includes('circular structure'))) throw error
  }
  // V8's message names the value's fields.
  throw new TypeError('value has a cycle, and so no JSON form; store it as msgpack')
}

function check(value: unknown, name: string | number): void {
  if (typeof value !== 'object' || value === null) return
  const { toJSON } = value as { toJSON?: unknown }
  // These two are common, slow, and lose nothing.
  if (toJSON === Date.prototype.toJSON || toJSON === Buffer.prototype.toJSON) return
  checkContents(typeof toJSON === 'function' ? toJSON.call(value, String(name)) : value)
}

function checkContents(value: unknown): void {
  if (typeof value !== 'object' || value === null) return
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) check(value[index], index)
  } else if (!hidesState(value)) {
    for (const name of Object.keys(value)) check((value as Record<string, unknown>)[name], name)
  } else if (!isSpeltOut(value)) {
    throw hiddenStateError(value, 'store it as msgpack, or store its contents')
  }
}

/** JSON.stringify writes all the contents of these. */
function isSpeltOut(object: object): boolean {
  return types.isTypedArray(object) || (types.isBoxedPrimitive(object) && !types.isSymbolObject(object))
}
