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
      const sealInto: Gcm['sealInto'] = (nonce, associated, input, output, tag) => {
        if (!openSsl.gcm(context, 1, nonce, associated, input, output, tag))
          throw new Error('OpenSSL refused a cipher call')
      }
      const openInto: Gcm['openInto'] = (nonce, associated, input, output, tag) =>
        openSsl.gcm(context, 0, nonce, associated, input, output, tag) === 1
      return {
        seal(nonce, associated, plain) {
          const sealed = new Uint8Array(plain.length + TAG_BYTES)
          sealInto(nonce, associated, plain, sealed.subarray(0, plain.length), sealed.subarray(plain.length))
          return sealed
        },
        open(nonce, associated, sealed) {
          const body = sealed.subarray(0, -TAG_BYTES)
          const plain = secretBytes(body.length)
          return openInto(nonce, associated, body, plain, sealed.subarray(-TAG_BYTES)) ? plain : undefined
        },
        sealInto,
        openInto,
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
