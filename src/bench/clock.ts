// `performance.now()` and `process.hrtime()` allocate their results. A BigInt that goes straight into a typed array
// does not, once V8 has compiled the call.
import { endianness } from 'node:os'

const LOW = endianness() === 'LE' ? 0 : 1
const HIGH = 1 - LOW
const readClock = process.hrtime.bigint

/** Holds one reading of the monotonic clock. */
export class Instant {
  private readonly whole: BigUint64Array = new BigUint64Array(1)
  private readonly halves: Uint32Array = new Uint32Array(this.whole.buffer)

  setToNow(): this {
    this.whole[0] = readClock()
    return this
  }

  addMs(ms: number): this {
    this.whole[0] += BigInt(Math.round(ms * 1e6))
    return this
  }

  isAfter({ halves }: Instant): boolean {
    return this.halves[HIGH] === halves[HIGH] ? this.halves[LOW] > halves[LOW] : this.halves[HIGH] > halves[HIGH]
  }

  nsSince({ halves }: Instant): number {
    return (this.halves[HIGH] - halves[HIGH]) * 2 ** 32 + (this.halves[LOW] - halves[LOW])
  }
}
