// Values as fio reads them. A parser that refuses says what to give instead.

export class ValueError extends Error {}

const TIME_UNITS_MS: Record<string, number> = { us: 1e-3, ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }
const MAX_PERCENTILES = 20
const MAX_THETA = 100
const DEFAULT_THETA = 1.1

/** `k` and `kB` are `kbBase`, and `Ki` and `KiB` are the other of 1000 and 1024: by default the reverse of IEC. */
export function size(text: string, kbBase: number): number {
  const match = /^(?:(0x[\da-f]+)|(\d+)(?:([kmgtp])(i?))?b?)$/i.exec(text)
  if (match === null) {
    throw new ValueError('give one whole size such as 4096, 4k or 1g, not a fraction, range, list or percentage')
  }
  const [, hex, digits, prefix, other] = match
  const base = Boolean(other) === (kbBase === 1024) ? 1000 : 1024
  const bytes = Number(hex ?? digits) * base ** (prefix ? 'kmgtp'.indexOf(prefix.toLowerCase()) + 1 : 0)
  if (!Number.isSafeInteger(bytes)) throw new ValueError('that size is too large')
  return bytes
}

export function sizeWithin(text: string, kbBase: number, min: number, max: number): number {
  const bytes = size(text, kbBase)
  if (bytes < min || bytes > max) throw new ValueError(`give from ${min} to ${max} bytes`)
  return bytes
}

export function integer(text: string, min: number, max: number = Number.MAX_SAFE_INTEGER): number {
  const value = /^(\d+|0x[\da-f]+)$/i.test(text) ? Number(text) : NaN
  if (!(value >= min && value <= max)) throw new ValueError(`give a whole number from ${min} to ${max}`)
  return value
}

/** In milliseconds. A bare number is seconds. */
export function time(text: string): number {
  const match = /^(\d{1,9})(?:(us|ms|s)(?:ec)?|([mhd]))?$/.exec(text.toLowerCase())
  if (match === null) throw new ValueError('give whole seconds, or a time such as 500ms or 2m')
  return Number(match[1]) * TIME_UNITS_MS[match[2] ?? match[3] ?? 's']
}

export function boolean(text: string): boolean {
  return choice(text, ['0', '1']) === '1'
}

export function choice<const T extends string>(text: string, choices: readonly T[], reason?: string): T {
  if (choices.includes(text as T)) return text as T
  const list = choices.length > 1 ? `${choices.slice(0, -1).join(', ')} or ${choices.at(-1)}` : choices[0]
  throw new ValueError(`${reason === undefined ? '' : `${reason}; `}give ${list}`)
}

/** To fio a colon separates several paths, unless a backslash comes before it. */
export function path(text: string): string {
  if (/(?<!\\):/.test(text)) throw new ValueError('give one path, and write a colon in it as \\:')
  if (text === '-' || text.includes('\0')) throw new ValueError('give a path')
  return text.replaceAll('\\:', ':')
}

/** Zipf's theta, or nothing for a uniform choice. */
export function distribution(text: string): number | undefined {
  if (text === 'random') return undefined
  const match = /^zipf(?::(\d+(?:\.\d*)?|\.\d+))?$/.exec(text)
  const theta = Number(match?.[1] ?? DEFAULT_THETA)
  if (match === null || theta > MAX_THETA) throw new ValueError(`give random, or zipf:THETA from 0 to ${MAX_THETA}`)
  return theta
}

export function percentiles(text: string): number[] {
  const list = text.split(':').map((part) => (/^\d+(\.\d+)?$/.test(part) ? Number(part) : NaN))
  if (list.length > MAX_PERCENTILES || !list.every((value) => value > 0 && value <= 100)) {
    throw new ValueError(`give up to ${MAX_PERCENTILES} numbers above 0 and up to 100, such as 50:99:99.9`)
  }
  return list.sort((a, b) => a - b)
}
