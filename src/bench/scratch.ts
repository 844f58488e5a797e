// A region that lasts for one run, in a file that the run makes and removes, under a key that nobody keeps.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { quote } from '../base/arguments.js'
import { systemError } from '../base/errors.js'
import { openRegion } from '../pager/open-region.js'
import type { Region } from '../pager/region.js'
import type { RegionPlan, Task } from './plan.js'
import { createVersions, SECTOR_BYTES, Verifier } from './verifier.js'

const CHUNK_BYTES = 1024 * 1024

export class Scratch {
  readonly plan: RegionPlan
  readonly path: string
  /** Empty unless a job verifies. */
  versions: Int32Array = createVersions(0)
  private readonly identity: fs.BigIntStats
  private opened: Region | undefined

  /** Makes the empty file. Whatever is at its path already, even an empty file or a link, is refused. */
  constructor(plan: RegionPlan) {
    this.plan = plan
    this.path = plan.named ? plan.path : join(plan.path, `pageseal-bench-${randomBytes(6).toString('hex')}.pgs`)
    try {
      const fd = fs.openSync(this.path, 'wx', 0o600)
      this.identity = fs.fstatSync(fd, { bigint: true })
      fs.closeSync(fd)
    } catch (error) {
      throw systemError(error, plan.named ? `create ${quote(this.path)}` : `create a file in ${quote(plan.path)}`)
    }
  }

  get region(): Region {
    return this.opened as Region
  }

  /** Creates the region for the tasks of each stage, and writes every page, so that no job pays for a first touch. */
  async layOut(stages: readonly (readonly Task[])[], signal: AbortSignal): Promise<void> {
    const { sizeBytes, options } = this.plan
    const users = stages.map((stage) => stage.filter(({ region }) => region === this.plan))
    const lanes = 1 + Math.max(...users.map((tasks) => tasks.length))
    const geometry = { size: sizeBytes, maxSize: sizeBytes, lanes }
    const region = await openRegion(this.path, { ...options, ...geometry, key: randomBytes(32) })
    this.opened = region
    const verifies = users.flat().some((task) => task.options.verify)
    if (verifies) this.versions = createVersions(sizeBytes)
    const chunk = new Uint8Array(randomBytes(CHUNK_BYTES))
    for (let offset = 0; offset < sizeBytes; offset += CHUNK_BYTES) {
      const part = chunk.subarray(0, Math.min(CHUNK_BYTES, sizeBytes - offset))
      if (verifies) new Verifier(part, this.versions).fill(offset / SECTOR_BYTES)
      region.write(offset, part)
      await setImmediate()
      signal.throwIfAborted()
    }
    region.seal()
  }

  async remove(): Promise<void> {
    try {
      await this.opened?.close()
    } finally {
      // Someone may have put another file in its place.
      const stats = fs.lstatSync(this.path, { bigint: true, throwIfNoEntry: false })
      if (stats?.ino === this.identity.ino && stats.dev === this.identity.dev) fs.rmSync(this.path)
    }
  }
}
