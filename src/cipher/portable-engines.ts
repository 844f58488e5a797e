// The engines that need no addon. Their libraries take whole messages, so each page is a call and a copy.
import type { PhysicalPage } from '../base/numbers.js'
import { type Cipher, createCipheriv, createDecipheriv, type Decipher, getCipherInfo } from 'node:crypto'
import { gcm } from '@noble/ciphers/aes.js'
import { PAGE_BYTES, writeUint32, writeUint64 } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'
import { SEALED_RECORD_BYTES } from '../scm/layout.js'
import type { Engine, Gcm, Xts, XtsSectors } from './engine.js'
import { KeyCopy } from './key-copy.js'
import { BODY_AT, TAG_AT, TAG_BYTES } from './page-cipher.js'

type Message<Result> = (key: Uint8Array, nonce: Uint8Array, associated: Uint8Array, input: Uint8Array) => Result

/** Builds the page calls on a library's calls for one message. */
function portableGcm(sharedKey: Uint8Array, seal: Message<Uint8Array>, open: Message<Uint8Array | undefined>): Gcm {
  const key = new KeyCopy(sharedKey)
  const nonce = new Uint8Array(12)
  const associated = new Uint8Array(8)
  const message = new Uint8Array(PAGE_BYTES + TAG_BYTES)
  const select = (page: PhysicalPage, counter: number): void => {
    writeUint32(nonce, 8, counter)
    writeUint64(associated, 0, page)
  }
  return {
    seal: (...message) => seal(key.bytes, ...message),
    open: (...message) => open(key.bytes, ...message),
    sealInto(nonce, associated, input, output, tag) {
      const sealed = seal(key.bytes, nonce, associated, input)
      output.set(sealed.subarray(0, input.length))
      tag.set(sealed.subarray(input.length))
    },
    openInto(nonce, associated, input, output, tag) {
      const opened = open(key.bytes, nonce, associated, Buffer.concat([input, tag]))
      if (opened === undefined) return false
      output.set(opened)
      opened.fill(0)
      return true
    },
    sealPages(page, counter, count, plain, plainStart, records, recordStart) {
      for (let index = 0; index < count; index++) {
        const from = plainStart + index * PAGE_BYTES
        const to = recordStart + index * SEALED_RECORD_BYTES
        select(page + index, counter + index)
        const sealed = seal(key.bytes, nonce, associated, plain.subarray(from, from + PAGE_BYTES))
        records.set(sealed.subarray(0, PAGE_BYTES), to + BODY_AT)
        records.set(sealed.subarray(PAGE_BYTES), to + TAG_AT)
      }
      return count
    },
    openPages(page, counter, count, plain, plainStart, records, recordStart) {
      for (let index = 0; index < count; index++) {
        const from = recordStart + index * SEALED_RECORD_BYTES
        select(page + index, counter + index)
        message.set(records.subarray(from + BODY_AT, from + BODY_AT + PAGE_BYTES))
        message.set(records.subarray(from + TAG_AT, from + TAG_AT + TAG_BYTES), PAGE_BYTES)
        const opened = open(key.bytes, nonce, associated, message)
        if (opened === undefined) return index
        plain.set(opened, plainStart + index * PAGE_BYTES)
        opened.fill(0)
      }
      return count
    },
    destroy: () => key.erase(),
  }
}

const nodeSeal: Message<Uint8Array> = (key, nonce, associated, plain) => {
  const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(associated)
  return Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()])
}

const nodeOpen: Message<Uint8Array | undefined> = (key, nonce, associated, sealed) => {
  const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES })
  const plain = decipher
    .setAAD(associated)
    .setAuthTag(sealed.subarray(-TAG_BYTES))
    .update(sealed.subarray(0, -TAG_BYTES))
  try {
    decipher.final()
    return plain
  } catch {
    plain.fill(0)
    return undefined
  }
}

const nobleSeal: Message<Uint8Array> = (key, nonce, associated, plain) => gcm(key, nonce, associated).encrypt(plain)

const nobleOpen: Message<Uint8Array | undefined> = (key, nonce, associated, sealed) => {
  try {
    return gcm(key, nonce, associated).decrypt(sealed)
  } catch {
    return undefined
  }
}

function nodeXts(sharedKey: Uint8Array): Xts {
  const name = `aes-${sharedKey.length * 4}-xts`
  if (getCipherInfo(name) === undefined) {
    throw new PagesealError('UNSUPPORTED', `This host has no ${name}, which in-place files need; use a sealed file`)
  }
  const key = new KeyCopy(sharedKey)
  const iv = new Uint8Array(16)
  const sectors =
    (create: (name: string, key: Uint8Array, iv: Uint8Array) => Cipher | Decipher): XtsSectors =>
    (tweak, sectorBytes, length, input, inputStart, output, outputStart) => {
      for (let done = 0; done < length; done += sectorBytes) {
        writeUint64(iv, 0, tweak + done / 512)
        const cipher = create(name, key.bytes, iv)
        const sector = cipher.update(input.subarray(inputStart + done, inputStart + done + sectorBytes))
        // This erases the key schedule, which would otherwise wait for the collector.
        cipher.final()
        output.set(sector, outputStart + done)
        sector.fill(0)
      }
    }
  return { encrypt: sectors(createCipheriv), decrypt: sectors(createDecipheriv), destroy: () => key.erase() }
}

/** noble has no XTS, and we write no cipher of our own, so in-place pages go to `node:crypto` here too. */
export const nobleEngine: Engine = { name: 'noble', gcm: (key) => portableGcm(key, nobleSeal, nobleOpen), xts: nodeXts }

export const nodeEngine: Engine = { name: 'node', gcm: (key) => portableGcm(key, nodeSeal, nodeOpen), xts: nodeXts }

export const hostHasGcm: boolean = getCipherInfo('aes-256-gcm') !== undefined
