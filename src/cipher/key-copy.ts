import { copySecret } from '../base/bytes.js'
import { PagesealError } from '../base/errors.js'

/** A cipher's own copy of a key. Once erased it throws when read, since a key of zeros would protect nothing. */
export class KeyCopy {
  #bytes: Uint8Array | undefined

  constructor(key: Uint8Array) {
    this.#bytes = copySecret(key)
  }

  get bytes(): Uint8Array {
    if (this.#bytes === undefined) throw new PagesealError('CLOSED', 'The key has been erased; open the file again')
    return this.#bytes
  }

  erase(): void {
    this.#bytes?.fill(0)
    this.#bytes = undefined
  }
}
