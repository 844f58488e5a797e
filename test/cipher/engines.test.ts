// One suite for every engine.
import { createCipheriv } from 'node:crypto'
import { describe, expect, test, vi } from 'vitest'
import { createCipher } from '../../src/cipher/encrypted-pages.js'
import { SealedCipher } from '../../src/cipher/sealed-cipher.js'
import { selectEngine } from '../../src/cipher/select-engine.js'
import { xaesOpen, xaesSeal } from '../../src/cipher/xaes.js'
import { environmentOf } from '../../src/scm/environment.js'
import { contentOf, create, expectBytes, KEY, MARKER, marked, MODES, open, PAGE } from '../support/region.js'

const ENGINES = ['native', 'node', 'noble'] as const
const RECORD = 4160
const environment = environmentOf({})
const hex = (bytes) => Buffer.from(bytes).toString('hex')

// c2sp.org/XAES-256-GCM: the byte that fills the key, the associated data, the sealed message.
const XAES_VECTORS = [
  [1, '', 'ce546ef63c9cc60765923609b33a9a1974e96e52daf2fcf7075e2271'],
  [3, 'c2sp.org/XAES-256-GCM', '986ec1832593df5443a179437fd083bf3fdb41abd740a21f71eb769d'],
]

// IEEE 1619-2007, annex B: the key, the data unit, the first bytes of its ciphertext.
const XTS_VECTORS = [
  [
    4,
    '2718281828459045235360287471352631415926535897932384626433832795',
    0,
    '27a7479befa1d476489f308cd4cfa6e2a96e4bbe3208ff25287dd3819616e89c',
  ],
  [
    10,
    '2718281828459045235360287471352662497757247093699959574966967627' +
      '3141592653589793238462643383279502884197169399375105820974944592',
    0xff,
    '1c3b3a102f770386e4836c99e370cf9bea00803f5e482357a4ae12d414a3e63b' +
      '5d31e276f8fe4a8d66b317f9ac683f44680a86ac35adfc3345befecb4bb188fd' +
      '5776926c49a3095eb108fd1098baec70aaa66999a72a82f27d848b21d4a741b0',
  ],
]

describe.each(ENGINES)('%s', (name) => {
  const engine = selectEngine(name)

  function seal(cipher, page, count) {
    const records = Buffer.alloc(count * RECORD)
    cipher.encrypt(page, count, marked(count * PAGE), 0, records, 0)
    return records
  }

  test.each(XAES_VECTORS)('XAES-256-GCM with a key of %ds', (fill, text, expected) => {
    const [key, nonce, associated] = [
      Buffer.alloc(32, fill),
      Buffer.from('ABCDEFGHIJKLMNOPQRSTUVWX'),
      Buffer.from(text),
    ]
    const sealed = xaesSeal(engine, key, nonce, associated, Buffer.from('XAES-256-GCM'))
    expect(hex(sealed)).toBe(expected)
    expect(Buffer.from(xaesOpen(engine, key, nonce, associated, sealed)).toString()).toBe('XAES-256-GCM')
    expect(xaesOpen(engine, key, nonce, Buffer.from('other'), sealed)).toBeUndefined()
    expect(xaesOpen(engine, key, nonce, associated, sealed.subarray(0, 15))).toBeUndefined()
  })

  test.each([0, 1, 17, PAGE + 5])(
    'sealInto and openInto agree with node:crypto on %d bytes, in place or not',
    (length) => {
      const [gcm, nonce, associated, plain] = [engine.gcm(KEY), marked(12), marked(length % 29), marked(length)]
      const reference = createCipheriv('aes-256-gcm', KEY, nonce).setAAD(associated)
      const expected = Buffer.concat([reference.update(plain), reference.final(), reference.getAuthTag()])
      for (const isInPlace of [false, true]) {
        // The message and its tag lie within larger memory, whose other bytes must stay.
        const memory = Buffer.alloc(length + 22, 7)
        const [message, tag] = [memory.subarray(3, 3 + length), memory.subarray(3 + length, -3)]
        if (isInPlace) message.set(plain)
        gcm.sealInto(nonce, associated, isInPlace ? message : plain, message, tag)
        expect(hex(memory)).toBe(`070707${hex(expected)}070707`)
        const output = isInPlace ? message : Buffer.alloc(length)
        expect([gcm.openInto(nonce, associated, message, output, tag), hex(output)]).toEqual([true, hex(plain)])
      }
    },
  )

  test.each(['nonce', 'associated', 'message', 'tag'])(
    'openInto refuses a changed %s, and leaves no plaintext',
    (part) => {
      const gcm = engine.gcm(KEY)
      for (const isInPlace of [false, true]) {
        const parts = { nonce: marked(12), associated: marked(20), message: marked(500), tag: Buffer.alloc(16) }
        const { nonce, associated, message, tag } = parts
        gcm.sealInto(nonce, associated, message, message, tag)
        parts[part][0] ^= 1
        const output = isInPlace ? message : Buffer.alloc(500)
        expect([gcm.openInto(nonce, associated, message, output, tag), output.includes(MARKER)]).toEqual([false, false])
      }
    },
  )

  test.each(XTS_VECTORS)('IEEE 1619 vector %d', (_number, key, unit, expected) => {
    const xts = engine.xts(Buffer.from(key, 'hex'))
    const plain = Uint8Array.from({ length: 512 }, (_, index) => index)
    const [encrypted, decrypted] = [new Uint8Array(512), new Uint8Array(512)]
    xts.encrypt(unit, 512, 512, plain, 0, encrypted, 0)
    xts.decrypt(unit, 512, 512, encrypted, 0, decrypted, 0)
    expect(hex(encrypted).slice(0, expected.length)).toBe(expected)
    expectBytes(decrypted, plain)
  })

  test('XTS agrees with node:crypto across a tweak of 2^32', () => {
    const [ours, theirs] = [engine, selectEngine('node')].map((each) => {
      const output = Buffer.alloc(3 * PAGE + 5)
      each.xts(marked(64)).encrypt(2 ** 32 - 8, PAGE, 3 * PAGE, marked(4 * PAGE), 7, output, 5)
      return output
    })
    expectBytes(ours, theirs)
  })

  test('a sealed record is plain XAES-256-GCM, with the page number as associated data', () => {
    const record = seal(new SealedCipher(engine, KEY, environment), 2 ** 28 - 2, 2).subarray(RECORD)
    const nonce = Buffer.concat([record.subarray(0, 12), Buffer.alloc(8), record.subarray(12, 16)])
    const message = Buffer.concat([record.subarray(64), record.subarray(16, 32)])
    const plain = xaesOpen(selectEngine('noble'), KEY, nonce, Buffer.from('ffffff0f00000000', 'hex'), message)
    expectBytes(plain, marked(2 * PAGE).subarray(PAGE))
  })

  test.each([0, 11, 12, 15, 16, 31, 64, RECORD - 1])('a flipped bit in byte %d stops at that page', (at) => {
    const cipher = new SealedCipher(engine, KEY, environment)
    const records = seal(cipher, 5, 3)
    records[RECORD + at] ^= 1
    const plain = Buffer.alloc(3 * PAGE)
    expect(cipher.decrypt(5, 3, plain, 0, records, 0)).toBe(1)
    expectBytes(plain, Buffer.concat([marked(PAGE)], 3 * PAGE))
  })

  test('refuses a moved page, a zeroed page and another key', () => {
    const cipher = new SealedCipher(engine, KEY, environment)
    const [records, plain] = [seal(cipher, 5, 1), Buffer.alloc(PAGE)]
    expect(cipher.decrypt(6, 1, plain, 0, records, 0)).toBe(0)
    expect(cipher.decrypt(0, 1, plain, 0, Buffer.alloc(RECORD), 0)).toBe(0)
    expect(new SealedCipher(engine, marked(32), environment).decrypt(5, 1, plain, 0, records, 0)).toBe(0)
    expect(plain.includes(MARKER)).toBe(false)
  })

  test('draws a new prefix where the counter would pass 2^32', () => {
    const cipher = new SealedCipher(engine, KEY, environment)
    seal(cipher, 0, 1)
    cipher.counter = 2 ** 32 - 2
    const records = Buffer.concat([seal(cipher, 0, 2), seal(cipher, 2, 2)])
    const stamps = [0, 1, 2, 3].map((page) => records.subarray(page * RECORD, page * RECORD + 16))
    expect(stamps.map((stamp) => stamp.readUInt32LE(12))).toEqual([2 ** 32 - 2, 2 ** 32 - 1, 0, 1])
    expect(new Set(stamps.map((stamp) => hex(stamp.subarray(0, 12)))).size).toBe(2)
    expect(new SealedCipher(engine, KEY, environment).decrypt(0, 4, Buffer.alloc(4 * PAGE), 0, records, 0)).toBe(4)
  })

  test.each(MODES)('a destroyed %s cipher encrypts nothing', (mode) => {
    const cipher = createCipher(mode, engine, marked(mode === 'sealed' ? 32 : 64), environment)
    expect(seal(cipher, 0, 1).includes(MARKER)).toBe(false)
    cipher.destroy()
    expect(() => seal(cipher, 0, 1)).toThrow()
  })

  test.each(MODES)('every engine reads and extends its %s files', async (mode) => {
    const model = marked(9 * PAGE + 1)
    const path = await create(model, { mode, engine: name })
    for (const [index, other] of ENGINES.entries()) {
      const region = await open(path, { engine: other })
      expect(region.stats().engine).toBe(other)
      expectBytes(region.read(0, region.size), model)
      region.write(index * 9000, marked(5000, other))
      model.set(marked(5000, other), index * 9000)
      await region.close()
    }
    expectBytes(await contentOf(path, { engine: name }), model)
  })
})

test('no stamp repeats, and pages stay readable, with more prefixes than the cache holds', () => {
  const cipher = new SealedCipher(selectEngine('auto'), KEY, environment, 1)
  const records = Buffer.alloc(1100 * RECORD)
  for (let page = 0; page < 1100; page++) cipher.encrypt(page, 1, marked(PAGE), 0, records, page * RECORD)
  const stamps = Array.from({ length: 1100 }, (_, page) => hex(records.subarray(page * RECORD, page * RECORD + 16)))
  expect(new Set(stamps).size).toBe(1100)
  expect(cipher.decrypt(0, 1100, Buffer.alloc(1100 * PAGE), 0, records, 0)).toBe(1100)
})

test('the node engine finishes each XTS context, which erases its key schedule', () => {
  const final = vi.spyOn(Object.getPrototypeOf(createCipheriv('aes-256-xts', marked(64), marked(16))), 'final')
  selectEngine('node')
    .xts(marked(64))
    .encrypt(0, PAGE, 3 * PAGE, marked(3 * PAGE), 0, Buffer.alloc(3 * PAGE), 0)
  expect(final).toHaveBeenCalledTimes(3)
  final.mockRestore()
})
