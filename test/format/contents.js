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
