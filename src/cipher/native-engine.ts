import type { OpenSsl } from '../base/addon.js'
import { secretBytes } from '../base/bytes.js'
import type { Engine, Gcm, Xts } from './engine.js'
import { TAG_BYTES } from './page-cipher.js'

/** Node's own OpenSSL, called from the addon with contexts that are keyed once. */
export function nativeEngine(openSsl: OpenSsl): Engine {
  return {
    name: 'native',

    gcm(key: Uint8Array): Gcm {
      const context = openSsl.create(0, key)
      return {
        seal(nonce, associated, plain) {
          const sealed = new Uint8Array(plain.length + TAG_BYTES)
          const body = sealed.subarray(0, plain.length)
          const done = openSsl.gcm(context, 1, nonce, associated, plain, body, sealed.subarray(plain.length))
          if (!done) throw new Error('OpenSSL refused a cipher call')
          return sealed
        },
        open(nonce, associated, sealed) {
          const body = sealed.subarray(0, -TAG_BYTES)
          const plain = secretBytes(body.length)
          return openSsl.gcm(context, 0, nonce, associated, body, plain, sealed.subarray(-TAG_BYTES))
            ? plain
            : undefined
        },
        sealPages: openSsl.sealPages.bind(undefined, context),
        openPages: openSsl.openPages.bind(undefined, context),
        destroy: () => openSsl.destroy(context),
      }
    },

    xts(key: Uint8Array): Xts {
      const context = openSsl.create(1, key)
      return {
        encrypt: openSsl.xtsEncrypt.bind(undefined, context),
        decrypt: openSsl.xtsDecrypt.bind(undefined, context),
        destroy: () => openSsl.destroy(context),
      }
    },
  }
}
