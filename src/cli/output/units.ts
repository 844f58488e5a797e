// Sizes and times as people read them.

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB']
export const TIME_UNITS_MS: Record<string, number> = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 }

export function formatDuration(ms: number): string {
  const [unit, unitMs] = Object.entries(TIME_UNITS_MS).find(([, unitMs]) => ms % unitMs === 0) ?? ['ms', 1]
  return `${ms / unitMs}${unit}`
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
