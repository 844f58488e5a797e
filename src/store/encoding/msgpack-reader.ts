// Reads what msgpack-writer.ts writes.
import { cannotRebuild, defineField, Input, unknownForm } from './input.js'
import * as Code from './msgpack-format.js'
import { readName } from './names.js'
import { readStructured } from './structured-reader.js'

/** The result shares no memory with `bytes`. */
export function unpack(bytes: Buffer, start: number, end: number): unknown {
  if (start < end && bytes[start] === Code.STRUCTURED) return readStructured(bytes, start + 1, end)
  const input = new Input(bytes, start, end)
  const value = read(input, 0)
  input.checkEnded()
  return value
}

function read(input: Input, depth: number): unknown {
  const code = input.byte()
  if (code < Code.FIXMAP) return code
  if (code < Code.FIXARRAY) return readFields(input, code - Code.FIXMAP, depth)
  if (code < Code.FIXSTR) return readArray(input, code - Code.FIXARRAY, depth)
  if (code < Code.NIL) return input.text(code - Code.FIXSTR)
  if (code >= Code.NEGATIVE_FIXINT) return code - 0x100
  const { bytes } = input
  switch (code) {
    case Code.NIL:
      return null
    case Code.FALSE:
      return false
    case Code.TRUE:
      return true
    case Code.FLOAT64:
      return bytes.readDoubleBE(input.skip(8))
    case Code.UINT8:
    case Code.UINT16:
    case Code.UINT32:
      return readUnsigned(input, 1 << (code - Code.UINT8))
    case Code.STR8:
    case Code.STR16:
    case Code.STR32:
      return input.text(readUnsigned(input, 1 << (code - Code.STR8)))
    case Code.BIN8:
    case Code.BIN16:
    case Code.BIN32:
      return input.copy(readUnsigned(input, 1 << (code - Code.BIN8)))
    case Code.ARRAY16:
    case Code.ARRAY32:
      return readArray(input, readUnsigned(input, 2 << (code - Code.ARRAY16)), depth)
    case Code.MAP16:
    case Code.MAP32:
      return readFields(input, readUnsigned(input, 2 << (code - Code.MAP16)), depth)
    case Code.INT8:
      return bytes.readInt8(input.skip(1))
    case Code.INT16:
      return bytes.readInt16BE(input.skip(2))
    case Code.INT32:
      return bytes.readInt32BE(input.skip(4))
    case Code.INT64:
      return bytes.readBigInt64BE(input.skip(8))
    case Code.FIXEXT1:
    case Code.FIXEXT4:
    case Code.FIXEXT8:
      return readExtension(input, 1 << (code - Code.FIXEXT1))
    case Code.EXT8:
      return readExtension(input, input.byte())
    default:
      throw unknownForm()
  }
}

function readUnsigned(input: Input, size: number): number {
  const at = input.skip(size)
  let value = 0
  for (let index = 0; index < size; index++) value = (value << 8) | input.bytes[at + index]
  return value >>> 0
}

function readExtension(input: Input, size: number): Date | undefined {
  const type = input.byte()
  if (type === Code.TIMESTAMP_TYPE) return new Date(readTimeMs(input, size))
  if (type !== Code.UNDEFINED_TYPE || size !== 1) throw cannotRebuild("it holds an app's own MessagePack extension")
  input.skip(size)
  return undefined
}

function readTimeMs(input: Input, size: number): number {
  const first = readUnsigned(input, 4)
  if (size === 4) return first * 1000
  if (size === 8) return ((first & 3) * 2 ** 32 + readUnsigned(input, 4)) * 1000 + (first >>> 2) / 1e6
  if (size !== 12) throw unknownForm()
  return Number(input.bytes.readBigInt64BE(input.skip(8))) * 1000 + first / 1e6
}

function readArray(input: Input, count: number, depth: number): unknown[] {
  if (depth > Code.MAX_DEPTH || count > input.end - input.at) throw unknownForm()
  const array = new Array<unknown>(count)
  for (let index = 0; index < count; index++) array[index] = read(input, depth + 1)
  return array
}

function readFields(input: Input, count: number, depth: number): object {
  if (depth > Code.MAX_DEPTH) throw unknownForm()
  const object: Record<string, unknown> = {}
  for (let index = 0; index < count; index++) {
    const code = input.bytes[input.at]
    const isShort = code >= Code.FIXSTR && code < Code.NIL
    const name = isShort ? readName(input, input.byte() - Code.FIXSTR) : read(input, depth + 1)
    if (typeof name !== 'string') throw unknownForm()
    const value = read(input, depth + 1)
    if (name === '__proto__') defineField(object, name, value)
    else object[name] = value
  }
  return object
}
