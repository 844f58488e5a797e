// The names of fields that were read lately. V8 looks a new string up each time that it is used as a name, which costs
// more than the rest of reading a field. An entry is checked against the bytes, so all stores can use one table.
import type { Input } from './input.js'

const TABLE_SIZE = 512

const recent: string[] = new Array<string>(TABLE_SIZE).fill('')

/** Reads `count` bytes of UTF-8. */
export function readName(input: Input, count: number): string {
  const { bytes } = input
  const start = input.skip(count)
  let hash = 0
  let allBits = 0
  for (let at = start; at < start + count; at++) {
    hash = (hash * 31 + bytes[at]) & (TABLE_SIZE - 1)
    allBits |= bytes[at]
  }
  // Only in ASCII is each byte a unit of the string.
  if (allBits < 0x80 && spells(recent[hash], bytes, start, count)) return recent[hash]
  input.at = start
  recent[hash] = input.text(count)
  return recent[hash]
}

function spells(name: string, bytes: Uint8Array, start: number, count: number): boolean {
  if (name.length !== count) return false
  for (let index = 0; index < count; index++) if (name.charCodeAt(index) !== bytes[start + index]) return false
  return true
}

/** Names are plaintext. A string cannot be erased, but it can be left to the collector. */
export function forgetNames(): void {
  recent.fill('')
}
