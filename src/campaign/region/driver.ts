// Works on a region through its public calls. It leaves a mark before each call, saying what a crash may now show, and
// one after it, saying what must now survive.
import { PAGE_BYTES } from '../../base/bytes.js'
import { intercept, type Mark, type Operation, type SimulatedMedium } from '../../crash/index.js'
import { openRegion, type RegionOptions } from '../../pager/open-region.js'
import type { Region } from '../../pager/region.js'
import type { Layout } from '../../scm/layout.js'
import { demand, demandNoPlaintext } from '../audit.js'
import type { Reach } from '../case.js'
import { Keyring } from '../keyring.js'
import type { NonceLedger } from '../nonces.js'
import { contentOf } from '../plaintext.js'
import { firstContent, Model } from './model.js'
import type { Access, Script } from './script.js'

/** What all the runs of one trial share. */
export interface Shared {
  readonly script: Script
  readonly layout: Layout
  readonly nonces: NonceLedger
  /** The contents that recoveries have read, by their digest. A mark is text, so it carries only the digest. */
  readonly recovered: Map<string, Buffer>
  readonly reach: Reach
}

const IDLE_MS = 1000

export class Driver {
  readonly shared: Shared
  readonly medium: SimulatedMedium
  readonly model: Model
  readonly keyring: Keyring
  region: Region | undefined
  /** Operations that have reached the medium. */
  operations: number = 0
  private beforeOperation: ((operation: Operation) => void) | undefined
  /** The bytes as last read whole, and the writes since. Undefined once a write has failed part of the way. */
  private visible: { base: Buffer; writes: [version: number, start: number, end: number][] } | undefined
  /** Writes that have returned and are not known to be durable. */
  private unpersisted: number[] = []
  private nonceReused: boolean = false
  private readonly markRun: Mark

  constructor(shared: Shared, medium: SimulatedMedium, marks: readonly string[], mark: Mark) {
    this.shared = shared
    this.model = new Model(shared.script, shared.recovered, marks)
    this.keyring = new Keyring(this.model, (text) => this.mark(text))
    this.markRun = mark
    this.assume(shared.script.creates ? Buffer.alloc(0) : firstContent(shared.script))
    this.medium = intercept(medium, (operation, proceed) => {
      this.beforeOperation?.(operation)
      this.operations++
      proceed()
      // A reuse is only noted here, since the engine would take an error from this handler for an I/O error.
      if (operation.kind === 'stream' && !shared.nonces.written(medium, operation)) this.nonceReused = true
    })
  }

  mark(text: string): void {
    this.model.apply(text)
    this.markRun(text)
  }

  /** Runs `work`, and meanwhile calls `observer` before each operation reaches the medium. */
  observing(observer: (operation: Operation) => void, work: () => void): void {
    this.beforeOperation = observer
    try {
      work()
    } finally {
      this.beforeOperation = undefined
    }
  }

  /** Expects reads to show these bytes from now on, and zeros after them. */
  assume(base: Buffer): void {
    this.visible = { base, writes: [] }
    this.unpersisted = []
  }

  options(): RegionOptions {
    const maxPlaintextBytes = this.shared.script.plaintextPages * PAGE_BYTES
    return { key: this.keyring.key, idleMs: IDLE_MS, maxPlaintextBytes }
  }

  async open(create: boolean = false): Promise<Region> {
    const { mode, lanes, runPages, maxPages } = this.shared.layout
    const shape = { mode, lanes, runPages, maxSize: maxPages * PAGE_BYTES, size: this.shared.script.sizeBytes }
    this.mark(create ? 'creating' : 'opening')
    this.region = await openRegion(this.medium, create ? { ...this.options(), ...shape } : this.options())
    this.mark('opened')
    demandNoPlaintext(this.medium, 'after an open')
    return this.region
  }

  async close(): Promise<void> {
    const { region } = this
    this.region = undefined
    this.mark('closing')
    await region!.close()
    this.markPersisted(this.unpersisted)
    this.mark('closed')
    demandNoPlaintext(this.medium, 'after a close')
    this.demandFreshNonces()
  }

  demandFreshNonces(): void {
    demand(!this.nonceReused, 'A nonce was used for two plaintexts')
  }

  access(step: Access, region: Region = this.region!): void {
    if ('offset' in step) {
      const start = step.offset % region.size
      const end = Math.min(start + step.length, region.size)
      if (step.kind === 'read') this.compare(start, this.read(start, end, region))
      else if (step.kind === 'write') this.write(start, end, (bytes) => region.write(start, bytes))
      else this.write(start, Math.min(end, start + PAGE_BYTES), (bytes) => writeInViews(region, start, bytes))
      return
    }
    // Another lane's write that ends during this call is not promised by it.
    const earlier = [...this.unpersisted]
    if (step.kind === 'persist') region.persist()
    else if (step.kind === 'seal') region.seal()
    else this.medium.runTimers(step.kind === 'idle' ? 2 * IDLE_MS : undefined)
    // An error in the timer is thrown by the region's next call, so this makes one.
    region.read(0, 0)
    if (step.kind === 'sweep') return
    this.markPersisted(earlier)
    if (step.kind === 'persist') return
    demand(region.stats().plaintextPages === 0, `Pages are still plaintext after "${step.kind}"`)
    this.mark('sealed')
  }

  read(start: number, end: number, region: Region = this.region!): Buffer {
    if (!this.model.exposed && region.mode === 'in-place') this.mark('reading')
    return region.read(start, end - start)
  }

  private write(start: number, end: number, put: (bytes: Buffer) => void): void {
    const version = this.model.nextVersion
    this.mark(`writing ${start} ${end}`)
    try {
      put(contentOf(version).subarray(start, end))
    } catch (error) {
      // A write by one of two lanes lies within one page and takes its lock first, so a refused one wrote nothing.
      if ((error as { code?: string }).code === 'LOCKED') this.mark(`refused ${version}`)
      else this.visible = undefined
      throw error
    }
    this.visible?.writes.push([version, start, end])
    this.unpersisted.push(version)
  }

  private markPersisted(versions: readonly number[]): void {
    if (versions.length > 0) this.mark(`persisted ${versions.join(' ')}`)
    this.unpersisted = this.unpersisted.filter((version) => !versions.includes(version))
  }

  private compare(start: number, bytes: Buffer): void {
    if (this.visible === undefined) return
    const end = start + bytes.length
    const expected = Buffer.alloc(bytes.length)
    expected.set(this.visible.base.subarray(start, end))
    for (const [version, from, to] of this.visible.writes) {
      const first = Math.max(from, start)
      if (first < end) expected.set(contentOf(version).subarray(first, Math.min(to, end)), first - start)
    }
    demand(expected.equals(bytes), `A read at ${start} does not return what was last written`)
  }
}

function writeInViews(region: Region, start: number, bytes: Buffer): void {
  region.withPages(start, bytes.length, (views) => {
    let done = 0
    for (const view of views) {
      view.set(bytes.subarray(done, done + view.length))
      done += view.length
    }
  })
}
