// Read-only access to LUKS2 images that cryptsetup made or re-encrypted. They have no superblock, lanes or bitmap.
import { PAGE_BYTES } from '../base/bytes.js'
import { hasCode, PagesealError } from '../base/errors.js'
import { EncryptedPages } from '../cipher/encrypted-pages.js'
import { XtsCipher } from '../cipher/xts-cipher.js'
import type { Header } from '../luks/header/header.js'
import { unlock } from '../luks/keyslots/unlock.js'
import { wipeSecret } from '../luks/secrets/secret.js'
import { checkRequirements, describeSegment, isDetached, type SegmentLayout } from '../luks/segment.js'
import { Layout, MAX_PAGES } from '../scm/layout.js'
import type { Device } from '../scm/media/device.js'
import type { Settings } from './options.js'
import { isReencrypted, REENCRYPTED, sizeBeforeReencryption } from './reencrypted.js'

const READ_PAGES = 64

/** With sectors smaller than a page, the data may end in the middle of one. */
class ImagePages extends EncryptedPages {
  override read(page: number, count: number, plain: Uint8Array, start: number): number {
    const offset = this.layout.pageOffset(page)
    const whole = Math.min(count, Math.floor((this.device.size - offset) / PAGE_BYTES))
    if (whole > 0) return super.read(page, whole, plain, start)
    const padded = new Uint8Array(PAGE_BYTES)
    this.device.loadInto(offset, padded, 0, this.device.size - offset)
    return this.cipher.decrypt(page, 1, plain, start, padded, 0)
  }
}

export interface LuksImage {
  /** Where the header is. */
  readonly device: Device
  readonly header: Header
  readonly pages: EncryptedPages
  readonly sizeBytes: number
  release(): void
}

/** Where the data of an image is, and how it is encrypted. */
export function describeImage(header: Header, data: Device): SegmentLayout {
  if (!isReencrypted(header)) return describeSegment(header, data.size)
  try {
    const segment = describeSegment(header, data.size)
    return { ...segment, sizeBytes: sizeBeforeReencryption(data, segment.sizeBytes) }
  } catch (cause) {
    if (!hasCode(cause, 'UNSUPPORTED')) throw cause
    throw new PagesealError('UNSUPPORTED', `${REENCRYPTED}. ${cause.message}`, { cause })
  }
}

export function cannotWriteImage(header: Header, data: Device): PagesealError {
  if (!isReencrypted(header)) {
    return new PagesealError(
      'UNSUPPORTED',
      'Pageseal did not make this LUKS2 image and can only read it; pass readOnly',
    )
  }
  const create = `pageseal create NEW --mode in-place --size ${describeImage(header, data).sizeBytes}`
  return new PagesealError(
    'UNSUPPORTED',
    `${REENCRYPTED}, so Pageseal can only read it; pass readOnly. Keep its header: an older backup does not fit the ` +
      `data. To write again, copy the bytes to a new region, as "${create}" and then ` +
      '"pageseal read OLD | pageseal write NEW" do, and check the copy before you remove this file',
  )
}

/** `data` is `headerDevice` unless the header is detached. */
export async function openLuksImage(
  headerDevice: Device,
  header: Header,
  data: Device,
  settings: Settings,
): Promise<LuksImage> {
  checkRequirements(header, [])
  if (data === headerDevice && isDetached(header)) {
    throw new PagesealError('UNKNOWN_FORMAT', 'This is a detached LUKS2 header; open the data, and give this as header')
  }
  const { offsetBytes, sizeBytes, sectorBytes, ivTweak } = describeImage(header, data)
  if (!settings.readOnly) throw cannotWriteImage(header, data)
  const maxPages = Math.ceil(sizeBytes / PAGE_BYTES)
  if (maxPages > MAX_PAGES) throw new PagesealError('UNSUPPORTED', 'The image is over 1 TiB; open it with cryptsetup')
  const { volumeKey } = await unlock(headerDevice, header, settings.secret, settings.limits)
  try {
    const layout = new Layout({ mode: 'in-place', lanes: 1, runPages: READ_PAGES, maxPages }, 0, offsetBytes)
    const pages = new ImagePages(data, layout, new XtsCipher(settings.engine, volumeKey, sectorBytes, ivTweak))
    const release = (): void => {
      pages.destroy()
      data.close()
      headerDevice.close()
    }
    return { device: headerDevice, header, pages, sizeBytes, release }
  } finally {
    volumeKey.fill(0)
    wipeSecret(settings.secret)
  }
}
