// The structured form, for values that MessagePack would change. It is version 15 of V8's wire format, with typed
// arrays as Node's `v8.serialize` adds them. It is written and read here, and not by `node:v8`, whose format differs
// from one runtime to the next. docs/format.md describes it.

const code = (character: string): number => character.charCodeAt(0)

export const VERSION = 15
/** Version 16 only allows longer buffers than a value can hold. */
export const NEWEST_READABLE_VERSION = 16

export const Tag = {
  version: 0xff,
  padding: 0,
  undefined: code('_'),
  null: code('0'),
  true: code('T'),
  false: code('F'),
  int32: code('I'),
  uint32: code('U'),
  double: code('N'),
  bigint: code('Z'),
  latin1: code('"'),
  utf16: code('c'),
  reference: code('^'),
  object: code('o'),
  objectEnd: code('{'),
  denseArray: code('A'),
  denseArrayEnd: code('$'),
  hole: code('-'),
  sparseArray: code('a'),
  sparseArrayEnd: code('@'),
  date: code('D'),
  boxedTrue: code('y'),
  boxedFalse: code('x'),
  boxedNumber: code('n'),
  boxedBigint: code('z'),
  boxedString: code('s'),
  regExp: code('R'),
  map: code(';'),
  mapEnd: code(':'),
  set: code("'"),
  setEnd: code(','),
  arrayBuffer: code('B'),
  resizableArrayBuffer: code('~'),
  view: code('\\'),
  error: code('r'),
} as const

/** The parts of an error. */
export const ErrorTag = { message: code('m'), stack: code('s'), cause: code('c'), end: code('.') } as const

/** An error with none of these is a plain `Error`. */
export const ERROR_CLASS_TAGS: ReadonlyMap<string, number> = new Map([
  ['EvalError', code('E')],
  ['RangeError', code('R')],
  ['ReferenceError', code('F')],
  ['SyntaxError', code('S')],
  ['TypeError', code('T')],
  ['URIError', code('U')],
])

/** The flags of a regular expression, from the lowest bit. */
export const REGEXP_FLAGS = 'gimyusldv'

/** A view's type is its place in this list. */
export const VIEW_TYPES: readonly string[] = [
  'Int8Array',
  'Uint8Array',
  'Uint8ClampedArray',
  'Int16Array',
  'Uint16Array',
  'Int32Array',
  'Uint32Array',
  'Float32Array',
  'Float64Array',
  'DataView',
  'Buffer',
  'BigInt64Array',
  'BigUint64Array',
  'Float16Array',
]
