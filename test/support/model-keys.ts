// The keys of the model tests. A model knows each key as a string, and those strings sort as the store's keys must.
import fc from 'fast-check'

const digits = (number) => String(number).padStart(5, '0')
const STEM = 'a'.repeat(1024)

/** Families of keys, by number. */
export const SHAPES = {
  short: (number) => `a${digits(number)}`,
  /** The longest that a cell holds. Few fit a node, so the tree gets deep. */
  wide: (number) => STEM.slice(5) + digits(number),
  /** From 1,023 to 1,026 bytes. */
  edge: (number) => STEM.slice(6 - (number % 4)) + digits(number),
  /** These have one stem. A few have a tail of one page and a byte, or are as long as a key may be. */
  stem: (number) => (STEM + digits(number)).padEnd({ 7: 5121, 50: 65_536 }[number % 100] ?? 0, 'z'),
  /** No other stem comes after this one. */
  last: (number) => '\xff'.repeat(1024) + digits(number),
}
export const shape = fc.constantFrom('short', 'short', 'wide', 'wide', 'edge', 'stem', 'stem', 'last')

const ending = fc.string({ unit: fc.constantFrom('\0', 'a', '0', '\xff'), maxLength: 3 })
const key = fc.oneof(
  { weight: 2, arbitrary: ending },
  { weight: 1, arbitrary: ending.map((text) => STEM.slice(1) + text) },
  { weight: 5, arbitrary: fc.tuple(shape, fc.nat(300)).map(([shape, number]) => SHAPES[shape](number)) },
)
const bounds = fc.oneof(
  fc.record({ reverse: fc.boolean() }),
  fc.record({ reverse: fc.boolean(), limit: fc.nat(400) }),
  fc.record({ prefix: key, reverse: fc.boolean() }),
  fc.record({ gte: key, lte: key, reverse: fc.boolean() }, { requiredKeys: [] }),
  fc.record({ gt: key, lt: key, reverse: fc.boolean(), limit: fc.nat(50) }, { requiredKeys: [] }),
  fc.record({ gt: key, gte: key, lt: key, lte: key, prefix: key, limit: fc.nat(50) }, { requiredKeys: [] }),
)
/** What a step draws. A kind of key below makes its own keys of these with `pick`. */
export const drawn = { key, bounds }

/** Latin-1 strings sort as their bytes do. */
export const BYTE_KEYS = {
  keyEncoding: 'binary',
  pick: (key) => key,
  toStore: (key) => Buffer.from(key, 'latin1'),
  fromStore: (key) => key.toString('latin1'),
  hasPrefix: (key, prefix) => key.startsWith(prefix),
}

const TYPES = ['Uint8Array', 'String', 'Number', 'BigInt', 'Boolean', 'Date']
const typeOf = (part) => Object.prototype.toString.call(part).slice(8, -1)
const partsOf = (key) => (Array.isArray(key) ? key : [key])
const compareValues = (a, b) => Number(a > b) - Number(a < b)

function compareLists(a, b, compare) {
  const at = a.findIndex((item, index) => index < b.length && compare(item, b[index]) !== 0)
  return at < 0 ? a.length - b.length : compare(a[at], b[at])
}

/** By type and then by value. It knows nothing of how a tuple is stored. */
function compareParts(a, b) {
  const type = typeOf(a)
  if (type !== typeOf(b)) return TYPES.indexOf(type) - TYPES.indexOf(typeOf(b))
  if (a === b && a !== 0) return 0
  if (type === 'Uint8Array') return compareLists([...a], [...b], compareValues)
  if (type === 'String') return compareLists([...a], [...b], (x, y) => x.codePointAt(0) - y.codePointAt(0))
  if (type !== 'Number') return compareValues(a, b)
  // NaN comes last, and -0 before 0.
  return Number.isNaN(a) - Number.isNaN(b) || compareValues(a, b) || compareValues(1 / a, 1 / b)
}

const compareTuples = (a, b) =>
  compareLists(partsOf(a), partsOf(b), compareParts) || Array.isArray(a) - Array.isArray(b)

const PARTS = [
  ...[[], [0], [0, 255], [1], [255]].map((bytes) => Uint8Array.from(bytes)),
  ...['', 'a', 'a\0', 'a\x01', 'ab', '\uffff', '\u{10000}', STEM],
  ...[-Infinity, -1.5, -0, 0, 2, 10, Infinity, NaN],
  ...[-256n, -255n, 0n, 255n, 2n ** 70n, false, true, new Date(-1), new Date(0)],
]
const TUPLES = [
  [],
  ...PARTS.flatMap((part) => [part, [part], ['a', 2, part], ...PARTS.map((second) => [part, second])]),
].sort(compareTuples)

const describePart = (part) => `${typeOf(part)} ${Object.is(part, -0) ? '-0' : part.valueOf()}`
const describe = (key) => (Array.isArray(key) ? JSON.stringify(key.map(describePart)) : describePart(key))
const RANKS = new Map(TUPLES.map((tuple, rank) => [describe(tuple), digits(rank)]))

/** A model knows a tuple by its rank among all of `TUPLES`. */
export const TUPLE_KEYS = {
  keyEncoding: 'tuple',
  pick: (key) => digits((Number(/\d*$/.exec(key.slice(-5))[0]) * 3 + key.length) % TUPLES.length),
  toStore: (key) => TUPLES[Number(key)],
  fromStore: (key) => RANKS.get(describe(key)),
  hasPrefix(key, prefix) {
    const [parts, start] = [key, prefix].map((rank) => partsOf(TUPLES[Number(rank)]))
    return compareLists(parts.slice(0, start.length), start, compareParts) === 0
  },
}

const mapBounds = (bounds, change) =>
  Object.fromEntries(
    Object.entries(bounds).map(([name, bound]) => [name, typeof bound === 'string' ? change(bound) : bound]),
  )

/** Drawn bounds, as the options of a call and as a test of the model's keys. */
export function rangeOf(kind, bounds) {
  const picked = mapBounds(bounds, kind.pick)
  const { gt, gte, lt, lte, prefix, reverse = false, limit = Infinity } = picked
  const isOutside = (key) => key <= gt || key < gte || key >= lt || key > lte
  const includes = (key) => !isOutside(key) && (prefix === undefined || kind.hasPrefix(key, prefix))
  /** In the range's order, with the expired entries and without regard to the limit. */
  const select = (entries = new Map()) =>
    [...entries].filter(([key]) => includes(key)).sort(([a], [b]) => (a < b !== reverse ? -1 : 1))
  return { options: mapBounds(picked, kind.toStore), includes, select, limit }
}
