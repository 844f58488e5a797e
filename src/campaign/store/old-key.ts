import { asBuffer, isZero } from '../../base/bytes.js'
import { TAG_AT, TAG_BYTES } from '../../cipher/page-cipher.js'
import { readHeader } from '../../luks/header/header.js'
import type { Layout } from '../../scm/layout.js'
import type { Medium } from '../../scm/media/medium.js'
import { RECORD_UNIT_BYTES } from '../../transactions/log/record.js'
import { demand } from '../audit.js'

/** Finds ciphertext that a key rotation has left behind: any cache line of a page, or of a record of the log. */
export class OldKey {
  private readonly layout: Layout
  /** Names the volume key from before the rotation. Undefined until one begins. */
  private digest: string | undefined
  private readonly lines: Set<string> = new Set()

  constructor(layout: Layout) {
    this.layout = layout
  }

  /** Call it right before the rotation. A script has at most one. */
  remember(medium: Medium): void {
    this.digest = digestOf(medium)
    for (const [line] of this.linesOf(medium)) this.lines.add(line)
  }

  /** No rotation may be under way. A file that still has the old key passes. */
  audit(medium: Medium): void {
    if (this.digest === undefined || this.digest === digestOf(medium)) return
    for (const [line, offset] of this.linesOf(medium)) {
      demand(!this.lines.has(line), `Ciphertext of the old key is left at 0x${offset.toString(16)}`)
    }
  }

  /** Each line is known by the bytes where a head has its tag, since a rotation keeps a page's stamp. */
  private *linesOf(medium: Medium): Generator<[line: string, offset: number]> {
    const start = this.layout.pageOffset(0)
    const bytes = asBuffer(medium.load(start, medium.size - start))
    for (let at = TAG_AT; at < bytes.length; at += RECORD_UNIT_BYTES) {
      const line = bytes.subarray(at, at + TAG_BYTES)
      if (!isZero(line)) yield [line.toString('latin1'), start + at - TAG_AT]
    }
  }
}

/** Adding or removing a keyslot leaves this as it is. */
function digestOf(medium: Medium): string {
  return Object.values(readHeader(medium).metadata.digests)
    .map(({ digest }) => digest)
    .join()
}
