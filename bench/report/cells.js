// Markdown tables, and the numbers in them. A figure that was not measured leaves an empty cell.
export const table = (head, rows) =>
  [head, head.map((_, index) => (index ? '--:' : '---')), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n')
export const cell = (value, format) => (Number.isFinite(value) ? format(value) : '')

export const whole = (value) => Math.round(value).toLocaleString('en-US')
export const tenths = (value) => value.toFixed(1)
export const mebibytes = (bytes) => whole(bytes / 2 ** 20)
export const gigabytes = (bytes) => (bytes / 1e9).toFixed(2)
export const thousands = (rate) => (rate >= 100_000 ? whole(rate / 1000) : tenths(rate / 1000))
export const times = (ratio) => `${ratio.toFixed(ratio < 10 ? 2 : 1)}×`
