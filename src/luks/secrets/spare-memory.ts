// Running out of memory is often not an error that can be caught: Linux grants what it cannot back and then kills the
// process, and native code aborts when a small allocation fails. So the spare memory is estimated beforehand.
import { readFileSync } from 'node:fs'
import { freemem } from 'node:os'

/** An estimate of the largest allocation that this process can fill. */
export function spareBytes(): number {
  // process.availableMemory() would not do: in a control group it counts the page cache as taken.
  const inGroup = (process.constrainedMemory() || Infinity) - process.memoryUsage.rss()
  return process.platform === 'linux' ? Math.min(inGroup, freemem()) : inGroup
}

/** What `ulimit -v` and `ulimit -d` leave; Infinity without them. */
export function spareAddressBytes(): number {
  let text: string
  try {
    text = readFileSync('/proc/self/limits', 'latin1') + readFileSync('/proc/self/status', 'latin1')
  } catch {
    return Infinity
  }
  const field = (name: string): string | undefined => new RegExp(`^${name}\\s+(\\d+)`, 'm').exec(text)?.[1]
  const left = (limit: string, usedKiB: string): number => {
    return Number(field(limit) ?? Infinity) - 1024 * Number(field(usedKiB) ?? 0)
  }
  return Math.min(left('Max address space', 'VmSize:'), left('Max data size', 'VmData:'))
}
