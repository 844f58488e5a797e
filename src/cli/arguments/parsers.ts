// Turns the text of an argument into its value, or refuses it.
import { InvalidArgumentError } from 'commander'
import { checkName } from '../../handle/names.js'
import { TIME_UNITS_MS } from '../output/units.js'

/** `k` and `KiB` are 1024 and `kB` is 1000, as in dd. */
export function parseSize(text: string): number {
  const match = /^(\d+)(?:\.(\d+))? ?(?:([kmgt])(ib?|b)?|b)?$/i.exec(text.trim())
  if (match === null) throw new InvalidArgumentError('Give a size such as 4096, 64k or 1.5GiB.')
  const [, whole, fraction = '', prefix, suffix] = match
  const power = prefix === undefined ? 0 : 'kmgt'.indexOf(prefix.toLowerCase()) + 1
  const scaled = BigInt(whole + fraction) * (suffix?.toLowerCase() === 'b' ? 1000n : 1024n) ** BigInt(power)
  const divisor = 10n ** BigInt(fraction.length)
  // Without a unit, 1.000 may mean a thousand.
  if (scaled % divisor !== 0n || (power === 0 && fraction !== '')) {
    throw new InvalidArgumentError('Give a whole number of bytes.')
  }
  if (scaled / divisor > Number.MAX_SAFE_INTEGER) throw new InvalidArgumentError('That size is too large.')
  return Number(scaled / divisor)
}

export function parseCount(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError('Give a whole number.')
  return Number(text)
}

/** In milliseconds. */
export function parseDuration(text: string): number {
  const match = /^([1-9]\d{0,7})(ms|[smhd])$/.exec(text)
  if (match === null) throw new InvalidArgumentError('Give a time such as 500ms, 30s, 15m, 1h or 7d.')
  return Number(match[1]) * TIME_UNITS_MS[match[2]]
}

export function parsePath(text: string): string {
  if (text === '') throw new InvalidArgumentError('The path is empty.')
  // The library takes this name for memory, where what the user wrote would vanish.
  return text === ':memory:' ? `./${text}` : text
}

export function parseName(text: string): string {
  if (text.includes('\ufffd')) throw new RangeError('A name must be UTF-8')
  return checkName(text, 'A name')
}
