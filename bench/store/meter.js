// Adds up what commits cost: the time of each, and the bytes that reach the disk meanwhile.
import { existsSync, readFileSync, statSync } from 'node:fs'

const SECTOR_BYTES = 512

/** Returns a function that tells the bytes written so far: to the folder's block device, or else by this process. */
function writeCounter(folder) {
  const { dev } = statSync(folder, { bigint: true })
  const [major, minor] = [(dev >> 8n) & 0xfffn, (dev & 0xffn) | ((dev >> 12n) & 0xffffff00n)]
  const path = `/sys/dev/block/${major}:${minor}/stat`
  if (existsSync(path)) return () => SECTOR_BYTES * Number(readFileSync(path, 'utf8').trim().split(/\s+/)[6])
  return () => Number(/^write_bytes: (\d+)/m.exec(readFileSync('/proc/self/io', 'utf8'))[1])
}

export class Meter {
  #bytesWritten
  #commitMs = []
  #totalMs = 0
  #bytes = 0

  constructor(folder) {
    this.#bytesWritten = writeCounter(folder)
  }

  /** Counts the bytes of `work`. Nothing else may write to the device meanwhile. */
  async turn(work) {
    const before = this.#bytesWritten()
    await work()
    this.#bytes += this.#bytesWritten() - before
  }

  /** Times work that is no commit. */
  async time(work) {
    const startMs = performance.now()
    const result = work()
    // A store that commits synchronously does not pay for an await.
    if (typeof result?.then === 'function') await result
    const ms = performance.now() - startMs
    this.#totalMs += ms
    return ms
  }

  async timeCommit(commit) {
    this.#commitMs.push(await this.time(commit))
  }

  /** `rate` is in keys a second, `bytes` are for one key, and the others are milliseconds for one commit. */
  summary(keysPerCommit) {
    const sorted = Float64Array.from(this.#commitMs).sort()
    const keys = sorted.length * keysPerCommit
    const at = (share) => sorted[Math.ceil(share * sorted.length) - 1]
    const latency = { p50: at(0.5), p99: at(0.99), p999: at(0.999), max: at(1) }
    return { commits: sorted.length, rate: (1000 * keys) / this.#totalMs, bytes: this.#bytes / keys, ...latency }
  }
}
