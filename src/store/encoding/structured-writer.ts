// Writes the structured form. An object is known by what it is, never by `instanceof`, since it may be of another
// realm.
import { types } from 'node:util'
import { hiddenStateError, hidesState, isDense, standardErrorClassOf } from './built-ins.js'
import type { Output } from './output.js'
import { ERROR_CLASS_TAGS, ErrorTag, REGEXP_FLAGS, Tag, VERSION, VIEW_TYPES } from './structured-format.js'

const TYPED_ARRAY: object = Object.getPrototypeOf(Uint8Array.prototype)
const SHORT_TEXT_UNITS = 32
const ANYTHING = /^/

const refusal = (object: object): TypeError => hiddenStateError(object, 'store its contents instead')

function isLatin1(text: string): boolean {
  if (!/[\u0100-\uffff]/.test(text)) return true
  // A match leaves its text in the global `RegExp.input`, where any module can read it, until the next match.
  ANYTHING.test('')
  return false
}

/** Throws a TypeError for a value that would not come back. */
export function writeStructured(value: unknown, output: Output): void {
  new Writer(output).document(value)
}

class Writer {
  private readonly output: Output
  private readonly start: number
  /** Objects are numbered as they begin, so that a second mention can refer to the first. */
  private readonly numbers: Map<object, number> = new Map()

  constructor(output: Output) {
    this.output = output
    this.start = output.length
  }

  document(value: unknown): void {
    this.tagged(Tag.version, VERSION)
    this.value(value)
  }

  private value(value: unknown): void {
    if (typeof value === 'string') return this.string(value)
    if (typeof value === 'number') return this.number(value)
    if (typeof value === 'bigint') return this.bigint(Tag.bigint, value)
    if (typeof value === 'boolean') return this.output.byte(value ? Tag.true : Tag.false)
    if (value === undefined) return this.output.byte(Tag.undefined)
    if (value === null) return this.output.byte(Tag.null)
    if (typeof value !== 'object') throw new TypeError(`value holds a ${typeof value}, which cannot be stored`)
    const number = this.numbers.get(value)
    if (number !== undefined) return this.tagged(Tag.reference, number)
    this.numbers.set(value, this.numbers.size)
    if (Array.isArray(value)) return this.array(value)
    if (ArrayBuffer.isView(value)) return this.view(value)
    if (Object.getPrototypeOf(value) !== Object.prototype && this.builtIn(value)) return
    if (hidesState(value)) throw refusal(value)
    this.output.byte(Tag.object)
    this.fields(value, Tag.objectEnd)
  }

  /** Returns false for an object that has no form of its own. A subclass is written as its built-in class. */
  private builtIn(object: object): boolean {
    if (types.isDate(object)) this.double(Tag.date, Date.prototype.getTime.call(object))
    else if (types.isMap(object)) this.map(object)
    else if (types.isSet(object)) this.items(Tag.set, [...Set.prototype.values.call(object)], Tag.setEnd)
    else if (types.isRegExp(object)) this.regExp(object)
    else if (types.isArrayBuffer(object)) this.arrayBuffer(object)
    else if (types.isNativeError(object) && standardErrorClassOf(object) !== undefined) this.error(object)
    else return this.boxed(object)
    return true
  }

  private boxed(object: object): boolean {
    if (types.isNumberObject(object)) {
      this.double(Tag.boxedNumber, Number.prototype.valueOf.call(object))
    } else if (types.isBooleanObject(object)) {
      this.output.byte(Boolean.prototype.valueOf.call(object) ? Tag.boxedTrue : Tag.boxedFalse)
    } else if (types.isStringObject(object)) {
      this.output.byte(Tag.boxedString)
      this.string(String.prototype.valueOf.call(object))
    } else if (types.isBoxedPrimitive(object) && !types.isSymbolObject(object)) {
      this.bigint(Tag.boxedBigint, BigInt.prototype.valueOf.call(object))
    } else {
      return false
    }
    return true
  }

  /** Seven bits to a byte, lowest first. */
  private varint(value: number): void {
    let rest = value
    for (; rest >= 0x80; rest = Math.floor(rest / 0x80)) this.output.byte(0x80 | (rest & 0x7f))
    this.output.byte(rest)
  }

  private tagged(tag: number, value: number): void {
    this.output.byte(tag)
    this.varint(value)
  }

  private number(value: number): void {
    if (Object.is(value, value | 0)) this.tagged(Tag.int32, ((value << 1) ^ (value >> 31)) >>> 0)
    else this.double(Tag.double, value)
  }

  private double(tag: number, value: number): void {
    this.output.byte(tag)
    const at = this.output.extend(8)
    this.output.view.setFloat64(at, value, true)
  }

  private bigint(tag: number, value: bigint): void {
    const digits = value === 0n ? '' : (value < 0n ? -value : value).toString(16)
    const length = 8 * Math.ceil(digits.length / 16)
    this.tagged(tag, 2 * length + Number(value < 0n))
    const at = this.output.length
    this.output.encoded(digits.padStart(2 * length, '0'), length, 'hex')
    this.output.bytes.subarray(at, at + length).reverse()
  }

  private string(text: string): void {
    const { output } = this
    const at = output.length
    this.tagged(Tag.latin1, text.length)
    if (text.length <= SHORT_TEXT_UNITS && output.ascii(text)) return
    if (isLatin1(text)) return output.encoded(text, text.length, 'latin1')
    output.truncate(at)
    this.tagged(Tag.utf16, 2 * text.length)
    // V8 starts the units at an even offset.
    if ((output.length - this.start) % 2 === 1) {
      output.truncate(at)
      output.byte(Tag.padding)
      this.tagged(Tag.utf16, 2 * text.length)
    }
    output.encoded(text, 2 * text.length, 'utf16le')
  }

  private fields(object: object, endTag: number): void {
    const names = Object.keys(object)
    for (let index = 0; index < names.length; index++) {
      this.string(names[index])
      this.value((object as Record<string, unknown>)[names[index]])
    }
    this.tagged(endTag, names.length)
  }

  private array(array: readonly unknown[]): void {
    const { length } = array
    if (isDense(array)) {
      this.tagged(Tag.denseArray, length)
      for (let index = 0; index < length; index++) this.value(array[index])
      this.tagged(Tag.denseArrayEnd, 0)
    } else {
      this.tagged(Tag.sparseArray, length)
      this.fields(array, Tag.sparseArrayEnd)
    }
    this.varint(length)
  }

  private map(map: object): void {
    const items: unknown[] = []
    Map.prototype.forEach.call(map, (value, key) => items.push(key, value))
    this.items(Tag.map, items, Tag.mapEnd)
  }

  private items(tag: number, items: readonly unknown[], endTag: number): void {
    this.output.byte(tag)
    for (let index = 0; index < items.length; index++) this.value(items[index])
    this.tagged(endTag, items.length)
  }

  private regExp(regExp: RegExp): void {
    const { source, flags } = new RegExp(regExp)
    let bits = 0
    for (const flag of flags) {
      if (!REGEXP_FLAGS.includes(flag)) throw refusal(regExp)
      bits |= 1 << REGEXP_FLAGS.indexOf(flag)
    }
    this.output.byte(Tag.regExp)
    this.string(source)
    this.varint(bits)
  }

  private arrayBuffer(buffer: ArrayBuffer & { resizable?: boolean; maxByteLength?: number }): void {
    // This throws a TypeError if the buffer is detached.
    const bytes = new Uint8Array(buffer)
    this.tagged(buffer.resizable ? Tag.resizableArrayBuffer : Tag.arrayBuffer, bytes.length)
    if (buffer.resizable) this.varint(buffer.maxByteLength as number)
    this.output.append(bytes)
  }

  /** Only the bytes that the view shows. */
  private view(view: ArrayBufferView): void {
    const name: string = Reflect.get(TYPED_ARRAY, Symbol.toStringTag, view) ?? 'DataView'
    const type = VIEW_TYPES.indexOf(Buffer.isBuffer(view) ? 'Buffer' : name)
    if (type < 0) throw refusal(view)
    const bytes = new Uint8Array(view.buffer, view.byteOffset, view.byteLength)
    this.tagged(Tag.view, type)
    this.varint(bytes.length)
    this.output.append(bytes)
  }

  /** The parts are in the only order that V8 reads from Node 22 on. */
  private error(error: Error): void {
    const { output } = this
    // V8 goes by the name alone, which an app's subclass usually changes.
    const classTag =
      ERROR_CLASS_TAGS.get(String(error.name)) ?? ERROR_CLASS_TAGS.get((standardErrorClassOf(error) ?? Error).name)
    const message = Object.getOwnPropertyDescriptor(error, 'message') ?? {}
    const cause = Object.getOwnPropertyDescriptor(error, 'cause') ?? {}
    const { stack } = error
    output.byte(Tag.error)
    if (classTag !== undefined) output.byte(classTag)
    if ('value' in message) {
      output.byte(ErrorTag.message)
      this.string(String(message.value))
    }
    if (typeof stack === 'string') {
      output.byte(ErrorTag.stack)
      this.string(stack)
    }
    if ('value' in cause) {
      output.byte(ErrorTag.cause)
      this.value(cause.value)
    }
    output.byte(ErrorTag.end)
  }
}
