// Finds a nonce that is used for two plaintexts. The stamp of a page, or of a record of the log, decides its nonce. One
// ledger spans all the runs of a trial: each crash image is like a copy of the file that stays in use, and two copies
// must not share a nonce either.
import { asBuffer, PAGE_BYTES } from '../base/bytes.js'
import { STAMP_BYTES, TAG_AT, TAG_BYTES } from '../cipher/page-cipher.js'
import type { Operation } from '../crash/index.js'
import { loadProgress } from '../recovery/replay.js'
import type { Layout } from '../scm/layout.js'
import type { Medium } from '../scm/media/medium.js'
import { headsIn, kindOfWrite } from './writes.js'

export class NonceLedger {
  private readonly layout: Layout
  /** By stamp: its tag under each volume key. */
  private readonly tags: Map<string, string[]> = new Map()
  private readonly plaintexts: Map<string, Buffer> = new Map()

  constructor(layout: Layout) {
    this.layout = layout
  }

  /** Notes the records of a write, even if every crash would lose them. Returns false if one reuses a nonce. */
  written(medium: Medium, operation: Operation): boolean {
    const { layout } = this
    const kind = kindOfWrite(medium, layout, operation)
    if (kind === 'other') return true
    for (const at of headsIn(medium, layout, operation, kind)) {
      const head = asBuffer(medium.load(at, TAG_AT + TAG_BYTES))
      const [stamp, tag] = [head.toString('latin1', 0, STAMP_BYTES), head.toString('latin1', TAG_AT)]
      const tags = this.tags.get(stamp) ?? []
      if (tags.includes(tag)) continue
      if (tags.length > 0 && !(kind === 'pages' && this.isRotating(medium, operation.thread))) return false
      this.tags.set(stamp, [...tags, tag])
    }
    return true
  }

  /** A rotation keeps a page's stamp under another key. `read` shows that it keeps the plaintext too. */
  private isRotating(medium: Medium, lane: number): boolean {
    const { copyFinished, encrypts } = loadProgress(medium, this.layout, lane)
    return copyFinished && !encrypts
  }

  /** Notes the plaintext of a region with no dirty page. Returns false if a stamp was seen with another plaintext. */
  read(medium: Medium, bytes: Buffer): boolean {
    const { layout } = this
    for (let page = 0; layout.mode === 'sealed' && (page + 1) * PAGE_BYTES <= bytes.length; page++) {
      const stamp = asBuffer(medium.load(layout.pageOffset(page), STAMP_BYTES)).toString('latin1')
      const plaintext = bytes.subarray(page * PAGE_BYTES, (page + 1) * PAGE_BYTES)
      const earlier = this.plaintexts.get(stamp)
      if (earlier === undefined) this.plaintexts.set(stamp, plaintext)
      else if (!earlier.equals(plaintext)) return false
    }
    return true
  }
}
