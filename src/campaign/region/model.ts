// The reference model: what a region may hold, worked out from the marks alone. It shares no code with the engine.
import { PAGE_BYTES } from '../../base/bytes.js'
import { contentOf } from '../plaintext.js'
import type { Script } from './script.js'

interface Write {
  readonly version: number
  readonly start: number
  readonly end: number
  durable: boolean
}

const scratch = Buffer.alloc(PAGE_BYTES)

export class Model {
  /** An open has returned, so the file must open from now on. */
  exists: boolean
  /** How many times a creation has been started. */
  creations: number = 0
  /** The last thing that happened is that a close returned. */
  closed: boolean
  /** No change of the header or the superblock is under way. */
  settled: boolean
  /** An in-place region may have plaintext on the medium. */
  exposed: boolean = false
  rotating: boolean = false
  /** The region has one of these sizes. */
  sizes: number[]
  /** The secrets that open it are exactly one of these sets, each a string of letters. */
  secrets: string[] = ['a']
  /** Every secret that it has ever been given. */
  knownSecrets: string = 'a'
  nextVersion: number = 1
  /** The bytes before `writes`. Those past its end are zero. */
  private base: Buffer
  private writes: Write[] = []
  private readonly tears: boolean
  private readonly recovered: ReadonlyMap<string, Buffer>

  /** `recovered` holds what recoveries have read, by the digest that their marks give. */
  constructor(script: Script, recovered: ReadonlyMap<string, Buffer>, marks: readonly string[]) {
    this.exists = !script.creates
    this.closed = !script.creates
    this.settled = !script.creates
    this.sizes = [script.sizeBytes]
    this.base = script.creates ? Buffer.alloc(0) : firstContent(script)
    this.tears = script.mode === 'in-place'
    this.recovered = recovered
    for (const mark of marks) this.apply(mark)
  }

  apply(mark: string): void {
    const [verb, ...words] = mark.split(' ')
    const numbers = words.map(Number)
    switch (verb) {
      case 'creating':
        this.creations++
        break
      case 'opening':
      case 'closing':
        this.closed = false
        this.settled = false
        break
      case 'opened':
      case 'closed':
        this.exists = true
        this.settled = true
        this.exposed = false
        this.rotating = false
        this.closed = verb === 'closed'
        break
      case 'recovered':
        this.base = this.recovered.get(words[0])!
        this.sizes = [this.base.length]
        this.secrets = [words[1]]
        this.writes = []
        break
      case 'writing':
        this.writes.push({ version: this.nextVersion++, start: numbers[0], end: numbers[1], durable: false })
        this.exposed = true
        break
      case 'refused':
        this.writes = this.writes.filter(({ version }) => version !== numbers[0])
        break
      case 'reading':
      case 'sealed':
        this.exposed = verb === 'reading'
        break
      case 'persisted':
        for (const write of this.writes) write.durable ||= numbers.includes(write.version)
        break
      case 'growing':
      case 'grown':
        this.settled = verb === 'grown'
        this.sizes = this.settled ? numbers : [...this.sizes, ...numbers]
        break
      case 'rekeying':
      case 'rekeyed':
        this.settled = verb === 'rekeyed'
        this.secrets = this.settled ? words : [...this.secrets, ...words]
        this.knownSecrets = [...new Set(this.knownSecrets + words[0])].join('')
        break
      case 'rotating':
      case 'rotated':
        this.rotating = verb === 'rotating'
        this.settled = !this.rotating
        break
      default:
        throw new Error(`The model does not know the mark "${mark}"`)
    }
  }

  /** Throws unless these can be all the bytes of the region. */
  verify(bytes: Buffer): void {
    if (!this.sizes.includes(bytes.length)) {
      throw new Error(`The region has ${bytes.length} bytes, not ${this.sizes.join(' or ')}`)
    }
    for (let start = 0; start < bytes.length; start += PAGE_BYTES) {
      const page = start / PAGE_BYTES
      if (this.allows(page, bytes.subarray(start, start + PAGE_BYTES))) continue
      throw new Error(`Page ${page} has lost persisted bytes, or holds what no write can have left`)
    }
  }

  /**
   * Whether a page is as the last persisted write left it, or as some later write did. An in-place page may tear, so
   * there each byte may come from a different one of those writes.
   */
  allows(page: number, bytes: Uint8Array): boolean {
    const start = page * PAGE_BYTES
    const end = start + bytes.length
    const writes = this.writes.filter((write) => write.start < end && start < write.end)
    const expected = scratch.subarray(0, bytes.length).fill(0)
    expected.set(this.base.subarray(start, end))
    const lastDurable = writes.findLastIndex(({ durable }) => durable)
    if (lastDurable < 0 && expected.equals(bytes)) return true
    for (const [index, write] of writes.entries()) {
      const from = Math.max(start, write.start)
      expected.set(contentOf(write.version).subarray(from, Math.min(end, write.end)), from - start)
      if (index >= lastDurable && expected.equals(bytes)) return true
    }
    if (!this.tears) return false
    for (let at = 0; at < bytes.length; at++) {
      if (bytes[at] !== expected[at] && !this.allowsByte(writes, start + at, bytes[at])) return false
    }
    return true
  }

  private allowsByte(writes: readonly Write[], offset: number, byte: number): boolean {
    for (let index = writes.length - 1; index >= 0; index--) {
      const { version, start, end, durable } = writes[index]
      if (offset < start || offset >= end) continue
      if (contentOf(version)[offset] === byte) return true
      if (durable) return false
    }
    return byte === (offset < this.base.length ? this.base[offset] : 0)
  }
}

/** What a region that the workload did not create starts with. Its last page has never been written. */
export function firstContent({ sizeBytes }: Script): Buffer {
  return contentOf(0).subarray(0, (Math.ceil(sizeBytes / PAGE_BYTES) - 1) * PAGE_BYTES)
}
