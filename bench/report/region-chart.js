// An SVG chart on a white ground, so that it reads on dark pages too.
import { PATTERNS, RECORDS_KB } from '../region/patterns.js'
import { NODE_MAJOR } from '../setup.js'

const WIDTH = 880
const INK = '#24292f'

const label = (x, y, text, attributes = '') =>
  `<text x="${x.toFixed(1)}" y="${y.toFixed(1)}" ${attributes}>${text}</text>`

function svg(height, title, parts) {
  const frame = `viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12" fill="${INK}" role="img"`
  const head = [
    `<title>${title}</title>`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    label(16, 26, title, 'font-size="15" font-weight="bold"'),
  ]
  return `<svg xmlns="http://www.w3.org/2000/svg" ${frame}>\n${[...head, ...parts].join('\n')}\n</svg>\n`
}

const LINES = {
  'bare mapping': ['#8c959f', '2 3'],
  fio: [INK, '6 3'],
  'sealed warm': ['#0969da', '2 3'],
  'sealed cold': ['#0969da', ''],
  'in-place warm': ['#bc4c00', '2 3'],
  'in-place cold': ['#bc4c00', ''],
  'null cipher cold': ['#1a7f37', ''],
  naive: ['#8250df', ''],
}

const line = (points, [colour, dashes]) =>
  `<polyline points="${points.map((point) => point.map((value) => value.toFixed(1))).join(' ')}" fill="none" stroke="${colour}" stroke-width="2" stroke-dasharray="${dashes}"/>`

/** The paper's figure 8, on a logarithmic scale. */
export function regionChart({ patterns }) {
  const rates = PATTERNS.flatMap((pattern) =>
    RECORDS_KB.flatMap((kb) => Object.keys(LINES).map((side) => patterns[pattern][kb][side] / 1e9)),
  )
  const [low, high] = [Math.floor(Math.log2(Math.min(...rates))), Math.ceil(Math.log2(Math.max(...rates)))]
  const y = (gigabytes) => 290 - (220 * (Math.log2(gigabytes) - low)) / (high - low)
  const parts = []
  for (let power = low; power <= high; power++)
    parts.push(label(48, y(2 ** power) + 4, 2 ** power, 'text-anchor="end"'))
  PATTERNS.forEach((pattern, column) => {
    const x = (index) => 64 + column * 204 + (index * 170) / (RECORDS_KB.length - 1)
    parts.push(label(x(0), 56, pattern, 'font-weight="bold"'))
    for (let power = low; power <= high; power++)
      parts.push(`<path d="M${x(0)} ${y(2 ** power).toFixed(1)}h170" stroke="#e6e9ec"/>`)
    parts.push(...RECORDS_KB.map((kb, index) => label(x(index), 308, `${kb}K`, 'text-anchor="middle"')))
    for (const [side, style] of Object.entries(LINES))
      parts.push(
        line(
          RECORDS_KB.map((kb, index) => [x(index), y(patterns[pattern][kb][side] / 1e9)]),
          style,
        ),
      )
  })
  Object.entries(LINES).forEach(([side, style], index) => {
    const [left, top] = [64 + (index >> 1) * 204, 334 + (index & 1) * 18]
    parts.push(
      line(
        [
          [left, top],
          [left + 26, top],
        ],
        style,
      ),
      label(left + 32, top + 4, side),
    )
  })
  return svg(370, `GB/s by record size: a 1 GiB region on tmpfs, Node ${NODE_MAJOR}`, parts)
}
