import { createHash } from 'node:crypto'
import { expect } from 'vitest'
import { memoizingComputer } from '../../src/crash/simulation/memo.js'
import { createHeader, metadataEndBytes } from '../../src/luks/create.js'
import { readHeader } from '../../src/luks/header/header.js'
import { LUKS_MAGIC } from '../../src/luks/header/header-copy.js'
import { keyslotAreaBytes } from '../../src/luks/keyslots/keyslot.js'
import { unlock } from '../../src/luks/keyslots/unlock.js'
import { ENVIRONMENT, environmentOf } from '../../src/scm/environment.js'
import { persist } from '../../src/scm/media/medium.js'

export const COPY = 16384
export const CHEAP = { type: 'pbkdf2', iterations: 1000 } as const
export const VOLUME_KEY = new Uint8Array(32).map((_, index) => index + 1)
export const NEW_KEY = new Uint8Array(32).map((_, index) => 200 - index)
export const AREA = keyslotAreaBytes(32)

/** A medium over plain bytes that counts what is asked of it. */
export function arrayMedium(bytes) {
  const write = (offset, data) => {
    medium.writtenBytes += data.length
    bytes.set(data, offset)
  }
  const medium = {
    bytes,
    size: bytes.length,
    writtenBytes: 0,
    fences: 0,
    load(offset, length) {
      if (!(offset >= 0 && offset + length <= bytes.length)) throw new RangeError('load out of bounds')
      return new Uint8Array(bytes.subarray(offset, offset + length))
    },
    store: write,
    stream: write,
    flush() {},
    fence: () => void medium.fences++,
  }
  return medium
}

export const sizeFor = (areas, keyBytes = 32) => metadataEndBytes(areas * keyslotAreaBytes(keyBytes)) + 4096

/** Formats a medium of `sizeFor` bytes with the passphrase "first". */
export async function format(medium, options = {}) {
  const header = await createHeader(medium, {
    secret: { passphrase: 'first' },
    kdf: CHEAP,
    volumeKey: VOLUME_KEY,
    cipherName: 'aes-xts-plain64',
    subsystem: 'pageseal',
    keyslotsBytes: medium.size - sizeFor(0),
    dataOffsetBytes: medium.size - 4096,
    requirements: [],
    ...options,
  })
  medium.fence()
  persist(medium, 0, LUKS_MAGIC)
  return header
}

export async function fresh(options = {}, areas = 6) {
  const medium = arrayMedium(Buffer.alloc(sizeFor(areas, options.volumeKey?.length)))
  return { medium, header: await format(medium, options) }
}

export const slotFor = (passphrase, more = {}) => ({ secret: { passphrase }, kdf: CHEAP, ...more })

/** The number of the keyslot that a passphrase opens, or the code of the error. */
export async function opens(medium, passphrase, limits?) {
  try {
    return (await unlock(medium, readHeader(medium), { passphrase }, limits)).slot
  } catch (error) {
    if (error.name !== 'PagesealError') throw error
    return error.code
  }
}

export const failure = (code, text = '') => ({ name: 'PagesealError', code, message: expect.stringContaining(text) })

export function thrownBy(action) {
  try {
    action()
  } catch (error) {
    return error
  }
  throw new Error('nothing was thrown')
}

// The editing below is independent of the code under test.

export function fixChecksum(bytes, offset) {
  bytes.fill(0, offset + 448, offset + 512)
  bytes.set(
    createHash('sha256')
      .update(bytes.subarray(offset, offset + COPY))
      .digest(),
    offset + 448,
  )
}

export const jsonOf = (bytes) => JSON.parse(bytes.toString('utf8', 4096, bytes.indexOf(0, 4096)))

export function setJson(bytes, text) {
  for (const offset of [0, COPY]) {
    bytes.fill(0, offset + 4096, offset + COPY).write(text, offset + 4096, COPY - 4096)
    fixChecksum(bytes, offset)
  }
}

export function editJson(bytes, edit) {
  const json = jsonOf(bytes)
  edit(json)
  setJson(bytes, JSON.stringify(json))
}

/** Whether the keyslots area is zero wherever no keyslot lies. */
export function freeAreaIsZero(medium, header) {
  const bytes = medium.load(0, header.metadataEndBytes).fill(0, 0, 2 * header.copyBytes)
  for (const { area } of Object.values(header.metadata.keyslots)) bytes.fill(0, +area.offset, +area.offset + +area.size)
  return Buffer.alloc(bytes.length).equals(bytes)
}

/** Gives an array medium the memo of a simulated one. */
export function useMemo(medium, memo) {
  const fingerprint = (offset, length) =>
    createHash('sha256').update(medium.load(offset, length)).digest('hex') + offset
  medium[ENVIRONMENT] = { ...environmentOf(medium), ...memoizingComputer(memo, fingerprint) }
}
