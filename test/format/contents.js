// What the fixtures hold. Files of a released format are never made again, so nothing here may change.
export const passphrase = 'fixture pässphrase'
export const admin = 'fixture admin'

/** Three pages and a bit, with no two pages alike. */
export const bytes = Buffer.from(
  Array.from({ length: 3 * 4096 + 100 }, (_, index) => (index * 7 + (index >> 12)) % 251),
)

export const VOLUME_BYTES = 2 ** 40
export const FAR_OFFSET = 2 ** 39 + 5

export const manyKeys = Array.from({ length: 300 }, (_, index) => [
  `key ${String(index).padStart(3, '0')}`,
  { index, text: 'x'.repeat(30) },
])

/** By encoding. The last two take MessagePack's two forms. */
export const encodedValues = [
  ['binary', 'long', bytes],
  ['utf8', 'text', 'größe ✓'],
  ['json', 'json', { list: [1, null] }],
  ['msgpack', 'plain', { when: new Date(86_400_000), big: 2n ** 60n, raw: Buffer.of(0, 255) }],
  ['msgpack', 'structured', new Map([[1, new Set([2n ** 70n])]])],
]

/**
 * The files `store-busy` and `volume-busy` were killed after these steps. A snapshot follows each of the first two.
 * Each step works on a store or a volume, and also on the plain model that the tests compare it with.
 */
export const BUSY_VOLUME_BYTES = 10 * 4096
export const SNAPSHOT_NAMES = ['first', 'second']
export const busySteps = {
  store: [
    (store) => store.transaction(() => manyKeys.forEach(([key, value]) => store.put(key, value))),
    (store) => store.put('long', bytes),
    (store) => store.put('long', bytes.subarray(5000)),
    (store) => store.put('key 010', 'replaced'),
    (store) => store.delete('key 150'),
    (store) => store.put('key 299+', 'last'),
  ],
  volume: [
    (volume) => volume.write(0, bytes),
    (volume) => volume.write(5 * 4096, bytes),
    (volume) => volume.write(6 * 4096, Buffer.alloc(4096)),
    (volume) => volume.write(100, bytes.subarray(0, 50)),
    (volume) => volume.write(4000, bytes.subarray(0, 5000)),
    (volume) => volume.write(9 * 4096 + 7, bytes.subarray(0, 50)),
  ],
}

/** Their overlays were killed after these. */
export const overlaySteps = {
  store: [(store) => store.delete('key 011'), (store) => store.put('key 200', 'in the overlay')],
  volume: [(volume) => volume.write(120, Buffer.alloc(9000, 1)), (volume) => volume.write(9 * 4096, Buffer.of(2))],
}

/** Commit number `index` of `store-merging`. Its folder's `facts.json` says how many there were. */
export function mergingStep(store, index) {
  store.transaction(() => {
    for (let at = 20 * index; at < 20 * (index + 1); at++) store.put(`key ${(at * 7919) % 10_007}`, at)
    store.delete(`key ${(index * 7919) % 10_007}`)
  })
}

/** `store-leftovers` got these while its leaves were damaged. It had `manyKeys`, and the damage was undone later. */
export function leftoverSteps(store) {
  store.put('key 010', 'replaced')
  store.put('key 200+', bytes)
}

// `store-keys`, from format 2 on. It was killed with each of these lists in two collections: see `PLACES`.

/** The start of a collection's name says whether its entries were merged, or are only in the log. */
export const PLACES = ['merged', 'logged']

/** In their order. Each has its index as its value. */
export const tupleKeys = [
  [],
  Uint8Array.of(0, 1, 255),
  'a',
  ['a'],
  ['a', 'x'.repeat(2000)],
  ['a', 2, true],
  ['a', 10],
  'a\0ö',
  ...[-Infinity, -1.5, -0, 0, NaN],
  ...[-(2n ** 70n), 0n, 255n],
  ...[false, true, new Date(-1), new Date(86_400_000)],
]

/** In their order. All but the first have one stem, and they fill several leaves. */
export const longEntries = [1023, 1024, 1025, 1026, 1027, 1028, 5120, 5121, 65_536].map((length) => [
  ''.padEnd(length, 'long key '),
  length === 1026 ? bytes : length,
])

export const [WRITTEN_MS, PAST_MS, FAR_MS] = [2000, 2001, 9000].map((year) => Date.UTC(year, 0, 1))

/** Key, value and expiry, in their order. They fill several leaves. */
export const expiringEntries = [
  ['far', 'ahead', FAR_MS],
  ['far, with a long value', bytes, FAR_MS],
  ...manyKeys.map(([key, value]) => [key, value, Infinity]),
  ['past', 'gone', PAST_MS],
  ['past, with a long key'.padEnd(2000, '.'), 'gone', PAST_MS],
]
