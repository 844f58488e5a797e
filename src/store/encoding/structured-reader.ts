// Reads the structured form, whether structured-writer.ts or the `v8.serialize` of any Node wrote it.
import { PagesealError } from '../../base/errors.js'
import { ERROR_CLASSES } from './built-ins.js'
import { cannotRebuild, defineField, Input, unknownForm } from './input.js'
import {
  ERROR_CLASS_TAGS,
  ErrorTag,
  NEWEST_READABLE_VERSION,
  REGEXP_FLAGS,
  Tag,
  VERSION,
  VIEW_TYPES,
} from './structured-format.js'

/** Reads the contents of an object. It yields after each value, whose own contents come next. */
type Filler = Generator<void, void, void>

type ResizableConstructor = new (length: number, options: { maxByteLength: number }) => ArrayBuffer

/** Enough for any safe integer. */
const MAX_VARINT_BYTES = 8

/** The result shares no memory with `bytes`. */
export function readStructured(bytes: Buffer, start: number, end: number): unknown {
  try {
    return new Reader(bytes, start, end).document()
  } catch (error) {
    // The runtime's message may quote the value, as it does for a regular expression of a newer syntax.
    throw error instanceof PagesealError ? error : cannotRebuild('this runtime refuses a part of it')
  }
}

class Reader extends Input {
  /** In the order in which they began. */
  private readonly objects: object[] = []
  /** Kept here and not on the call stack, since V8 writes values that are deeper than JavaScript can recurse. */
  private readonly unfinished: Filler[] = []

  document(): unknown {
    if (this.byte() !== Tag.version) throw unknownForm()
    const version = this.varint()
    if (version < VERSION || version > NEWEST_READABLE_VERSION) {
      throw cannotRebuild(`it has version ${version} of V8's format`)
    }
    const value = this.value()
    const { unfinished } = this
    while (unfinished.length > 0) if (unfinished[unfinished.length - 1].next().done) unfinished.pop()
    this.checkEnded()
    return value
  }

  private tag(): number {
    let tag = this.byte()
    while (tag === Tag.padding) tag = this.byte()
    return tag
  }

  /** Passes the next tag only if it is this one. */
  private takes(tag: number): boolean {
    if (this.tag() === tag) return true
    this.at--
    return false
  }

  private varint(): number {
    for (let count = 0, value = 0, weight = 1; count < MAX_VARINT_BYTES; count++, weight *= 0x80) {
      const byte = this.byte()
      value += (byte & 0x7f) * weight
      if (byte < 0x80) return value
    }
    throw unknownForm()
  }

  private expect(count: number): void {
    if (this.varint() !== count) throw unknownForm()
  }

  /** An object that has contents is returned empty, and filled by `document`. */
  private value(): unknown {
    const tag = this.tag()
    switch (tag) {
      case Tag.latin1:
      case Tag.utf16:
        return this.string(tag)
      case Tag.int32: {
        const zigzag = this.varint()
        return (zigzag >>> 1) ^ -(zigzag & 1)
      }
      case Tag.uint32:
        return this.varint()
      case Tag.double:
        return this.double()
      case Tag.bigint:
        return this.bigint()
      case Tag.undefined:
        return undefined
      case Tag.null:
        return null
      case Tag.true:
      case Tag.false:
        return tag === Tag.true
      case Tag.reference: {
        const object = this.objects[this.varint()]
        if (object === undefined) throw unknownForm()
        return object
      }
      default: {
        const object = this.object(tag)
        this.objects.push(object)
        return object
      }
    }
  }

  private object(tag: number): object {
    switch (tag) {
      case Tag.object:
        return this.fillLater({}, this.plainObject)
      case Tag.denseArray:
        return this.fillLater([], this.denseArray)
      case Tag.sparseArray:
        return this.fillLater([], this.sparseArray)
      case Tag.map:
        return this.fillLater(new Map(), this.map)
      case Tag.set:
        return this.fillLater(new Set(), this.set)
      case Tag.error:
        return this.fillLater(this.emptyError(), this.error)
      case Tag.date:
        return new Date(this.double())
      case Tag.view:
        return this.view()
      case Tag.arrayBuffer:
        return this.copy(this.varint()).buffer
      case Tag.resizableArrayBuffer:
        return this.resizableArrayBuffer()
      case Tag.regExp:
        return this.regExp()
      case Tag.boxedTrue:
      case Tag.boxedFalse:
        return Object(tag === Tag.boxedTrue)
      case Tag.boxedNumber:
        return Object(this.double())
      case Tag.boxedBigint:
        return Object(this.bigint())
      case Tag.boxedString:
        return Object(this.string())
      default:
        throw unknownForm()
    }
  }

  private fillLater<T extends object>(object: T, fill: (object: T) => Filler): T {
    this.unfinished.push(fill.call(this, object))
    return object
  }

  private string(tag: number = this.tag()): string {
    if (tag !== Tag.latin1 && tag !== Tag.utf16) throw unknownForm()
    return this.text(this.varint(), tag === Tag.latin1 ? 'latin1' : 'utf16le')
  }

  private double(): number {
    return this.bytes.readDoubleLE(this.skip(8))
  }

  private bigint(): bigint {
    const lengthAndSign = this.varint()
    const digits = this.copy(Math.floor(lengthAndSign / 2)).reverse()
    const magnitude = BigInt(`0x0${digits.toString('hex')}`)
    digits.fill(0)
    return lengthAndSign % 2 === 1 ? -magnitude : magnitude
  }

  private regExp(): RegExp {
    const source = this.string()
    const bits = this.varint()
    if (bits >= 1 << REGEXP_FLAGS.length) throw unknownForm()
    return new RegExp(source, [...REGEXP_FLAGS].filter((_, index) => bits & (1 << index)).join(''))
  }

  private resizableArrayBuffer(): ArrayBuffer {
    const length = this.varint()
    const maxByteLength = this.varint()
    const at = this.skip(length)
    const buffer = new (ArrayBuffer as ResizableConstructor)(length, { maxByteLength })
    new Uint8Array(buffer).set(this.bytes.subarray(at, at + length))
    return buffer
  }

  private view(): ArrayBufferView {
    const name = VIEW_TYPES[this.varint()]
    if (name === undefined) throw unknownForm()
    if (name === 'Buffer') return this.copy(this.varint())
    const View: (new (buffer: ArrayBufferLike) => ArrayBufferView) | undefined = Reflect.get(globalThis, name)
    if (View === undefined) throw cannotRebuild(`this runtime has no ${name}`)
    return new View(this.copy(this.varint()).buffer)
  }

  private *plainObject(object: object): Filler {
    let count = 0
    for (; !this.takes(Tag.objectEnd); count++) if (this.field(object)) yield
    this.expect(count)
  }

  /** Returns whether the value is an object, whose contents may come next. */
  private field(object: object): boolean {
    const name = this.value()
    if (typeof name !== 'string' && typeof name !== 'number') throw unknownForm()
    const value = this.value()
    // Assignment to an inherited name may run a setter, as for `__proto__`, and fails if the prototype is frozen.
    if (name in object) defineField(object, name, value)
    else (object as Record<string, unknown>)[name] = value
    return typeof value === 'object'
  }

  private *denseArray(array: unknown[]): Filler {
    const length = this.varint()
    while (array.length < length) {
      if (this.takes(Tag.hole)) {
        array.length++
      } else {
        const item = this.value()
        array.push(item)
        if (typeof item === 'object') yield
      }
    }
    yield* this.arrayFields(array, Tag.denseArrayEnd)
  }

  private *sparseArray(array: unknown[]): Filler {
    const length = this.varint()
    // Given only the length, V8 allocates up to 256 MiB of holes. A distant item makes it keep a table of items
    // instead.
    if (length > 0) {
      array[length - 1] = undefined
      Reflect.deleteProperty(array, length - 1)
    }
    array.length = length
    yield* this.arrayFields(array, Tag.sparseArrayEnd)
  }

  private *arrayFields(array: unknown[], endTag: number): Filler {
    const { length } = array
    let count = 0
    for (; !this.takes(endTag); count++) if (this.field(array)) yield
    this.expect(count)
    this.expect(length)
  }

  private *map(map: Map<unknown, unknown>): Filler {
    let count = 0
    for (; !this.takes(Tag.mapEnd); count += 2) {
      const key = this.value()
      if (typeof key === 'object') yield
      const value = this.value()
      map.set(key, value)
      if (typeof value === 'object') yield
    }
    this.expect(count)
  }

  private *set(set: Set<unknown>): Filler {
    let count = 0
    for (; !this.takes(Tag.setEnd); count++) {
      const item = this.value()
      set.add(item)
      if (typeof item === 'object') yield
    }
    this.expect(count)
  }

  private emptyError(): Error {
    const tag = this.byte()
    const Class = ERROR_CLASSES.find(({ name }) => ERROR_CLASS_TAGS.get(name) === tag)
    if (Class === undefined) this.at--
    const error = new (Class ?? Error)()
    error.stack = undefined
    return error
  }

  /** Node 20 writes the cause before the stack, and later Nodes after it. */
  private *error(error: Error): Filler {
    for (let tag = this.byte(); tag !== ErrorTag.end; tag = this.byte()) {
      if (tag === ErrorTag.message) defineField(error, 'message', this.string(), false)
      else if (tag === ErrorTag.stack) error.stack = this.string()
      else if (tag === ErrorTag.cause) defineField(error, 'cause', this.value(), false)
      else throw unknownForm()
      yield
    }
  }
}
