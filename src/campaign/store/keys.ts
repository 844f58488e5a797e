// The keys of a store, which scripts know by their numbers.
import { demand } from '../audit.js'
import { MARKER } from '../plaintext.js'

/** The keys from this number on are too long for a cell. */
export const FIRST_LONG_KEY: number = 100_000
/** What all long keys start with. It is as much as a cell holds. */
export const STEM: string = ''.padEnd(1024, `${MARKER}`)
/** What follows the number in a long key. Some tails take two pages. */
const ENDINGS: readonly string[] = [0, 20, 20, 20, 5000].map((length) => ''.padEnd(length, `${MARKER}`))

export function keyOf(number: number): string {
  return number < FIRST_LONG_KEY ? `${MARKER}${number}` : `${STEM}${number}${ENDINGS[number % ENDINGS.length]}`
}

export function numberOf(key: string): number {
  const number = parseInt(key.slice(key.length > STEM.length ? STEM.length : MARKER.length))
  demand(keyOf(number) === key, 'A key is not one that was written')
  return number
}
