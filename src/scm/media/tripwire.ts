import { addon, externalBuffersWork, Sharing } from '../../base/addon.js'
import { keepCatchingBusErrors } from './bus-errors.js'

/** Neither zero nor the start of a LUKS2 header. */
const SENTINEL = 0x70697274

/**
 * Tells whether a file has been emptied since the tripwire was set, as `cp` and `>` do before they write, whatever it
 * holds by now. It is a sentinel value in a private mapping of the file's first page: Linux discards such a page when
 * the file is truncated.
 */
export interface Tripwire {
  isTripped(): boolean
  remove(): void
}

/** The file must not be empty. Undefined without the addon, or where the file cannot be mapped. */
export function setTripwire(fd: number): Tripwire | undefined {
  const native = externalBuffersWork ? addon : undefined
  const length = Int32Array.BYTES_PER_ELEMENT
  const mapping = native?.map(fd, 0, length, 1, Sharing.private, new Uint8Array(1))
  if (native === undefined || typeof mapping !== 'object') return undefined
  const buffer = native.expose(mapping, length) as ArrayBuffer
  const words = new Int32Array(buffer)
  words[0] = SENTINEL
  return {
    isTripped() {
      keepCatchingBusErrors()
      return words[0] !== SENTINEL
    },
    remove() {
      native.detach(buffer)
      native.unmap(mapping)
    },
  }
}
