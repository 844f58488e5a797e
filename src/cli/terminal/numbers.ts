// Numbers as people type and read them. The parsers are commander's argument parsers.
import { InvalidArgumentError } from 'commander'

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB']
const TIME_UNITS_MS: Record<string, number> = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 }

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

export function formatDuration(ms: number): string {
  const [unit, unitMs] = Object.entries(TIME_UNITS_MS).find(([, unitMs]) => ms % unitMs === 0) ?? ['ms', 1]
  return `${ms / unitMs}${unit}`
}

export function parsePath(text: string): string {
  if (text === '') throw new InvalidArgumentError('The path is empty.')
  // The library takes this name for memory, where what the user wrote would vanish.
  return text === ':memory:' ? `./${text}` : text
}

export function formatSize(bytes: number): string {
  let power = 0
  while (power < UNITS.length - 1 && bytes >= 1024 ** (power + 1)) power++
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${UNITS[power]}`
}

/** With the exact count, where `formatSize` would hide it. */
export function describeSize(bytes: number): string {
  if (bytes >= 1024) return `${formatSize(bytes)} (${bytes} bytes)`
  return bytes === 1 ? '1 byte' : `${bytes} bytes`
}
