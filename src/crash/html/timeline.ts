import { plural, withCommas } from '../../base/words.js'
import { describeEvent, describeLoss, lossesAt } from '../findings/failure.js'
import type { Range } from '../power-cut/outcome.js'
import type { Crash, Run } from '../search/run.js'
import type { Event } from '../simulation/events.js'
import { type Area, areaNames } from './areas.js'
import { type Markup, markup } from './markup.js'

// A long timeline is wrapped into strips. Each strip has a row for each thread and a column for each event.
const COLUMNS = 56
const MAX_BEFORE = 4 * COLUMNS - 12
const MAX_AFTER = 12
const [LEFT, TOP, COLUMN_WIDTH, ROW_HEIGHT] = [64, 18, 18, 26]
const TABLE_ROWS = 10

const GLYPHS: Record<Event['kind'], Markup> = {
  store: markup`<rect class="store" x="-5" y="-5" width="10" height="10" rx="2"/>`,
  stream: markup`<path class="stream" d="M-5-6 6 0-5 6z"/>`,
  flush: markup`<circle class="flush" r="4"/>`,
  fence: markup`<rect class="fence" x="-1.5" y="-10" width="3" height="20"/>`,
  resize: markup`<path class="resize" d="M-7 0-2-5v10zM7 0 2-5v10z"/>`,
  mark: markup`<path class="mark" d="M0-6 6 0 0 6-6 0z"/>`,
  restart: markup`<path class="restart" d="M-4-4 4 4M4-4-4 4"/>`,
}
const LOST = markup`<rect class="lost" x="-8" y="-9" width="16" height="18" rx="4"/>`

export function timelineLegend(): Markup {
  const entries = [...Object.entries(GLYPHS), ['lost or failed', LOST] as const].map(
    ([name, glyph]) => markup`<span><svg width="20" height="20" viewBox="-10 -10 20 20">${glyph}</svg>${name}</span>`,
  )
  return markup`<div class="legend">${entries}</div>`
}

interface View {
  readonly run: Run
  readonly crash: Crash | undefined
  readonly point: number
  readonly losses: Map<Event, Range[]>
  readonly areas: readonly Area[]
}

/** The events of a run around the crash that interrupted it, or its last ones. */
export function timeline(run: Run, crash: Crash | undefined, areas: readonly Area[]): Markup {
  const { events } = run
  const point = crash?.point ?? events.length
  const view: View = { run, crash, point, areas, losses: crash ? lossesAt(crash) : new Map() }
  if (events.length === 0 && !crash) return markup`<p class="dim">It wrote nothing.</p>`
  const [first, end] = [Math.max(0, point - MAX_BEFORE), Math.min(events.length, point + MAX_AFTER)]
  const shown = events.slice(first, end)
  const threads = [...new Set(shown.filter(({ kind }) => kind !== 'mark').map(({ thread }) => thread))]
  const rows: (number | 'marks')[] = threads.length > 0 ? threads.sort((left, right) => left - right) : [0]
  if (shown.some(({ kind }) => kind === 'mark')) rows.push('marks')
  const strips: Markup[] = []
  for (let from = first; from === first || from < end; from += COLUMNS) {
    strips.push(strip(view, rows, from, Math.min(end, from + COLUMNS), from === first))
  }
  const numbered = [...events.entries()].slice(0, point)
  const recent = numbered.filter(([index, event]) => index >= point - TABLE_ROWS || view.losses.has(event))
  return markup`
    ${shown.length < events.length && markup`<p class="dim">Events ${first + 1} to ${end} of ${events.length}.</p>`}
    ${strips}
    ${crash && recent.length > 0 && table(view, recent.slice(-MAX_BEFORE))}
    ${
      point > (crash ? recent.length : 0) &&
      markup`<details><summary>List ${plural(point - first, 'event', withCommas)}</summary>${table(view, numbered.slice(first))}</details>`
    }`
}

function strip(view: View, rows: (number | 'marks')[], from: number, to: number, isFirst: boolean): Markup {
  const { run, crash, point, losses } = view
  const [width, height] = [LEFT + COLUMNS * COLUMN_WIDTH + 8, TOP + rows.length * ROW_HEIGHT]
  const xOf = (index: number): number => LEFT + (index - from + 0.5) * COLUMN_WIDTH
  const yOf = (row: number): number => TOP + (row + 0.5) * ROW_HEIGHT
  const cutHere = crash && point <= to && (point > from || isFirst)
  const cutX = xOf(point - 0.5)

  const rails = rows.map(
    (row, at) => markup`<text y="${yOf(at) + 4}">${row === 'marks' ? row : `lane ${row}`}</text>
      <path class="rail" d="M${LEFT} ${yOf(at)}H${xOf(to - 0.5)}"/>`,
  )
  const glyphs = run.events.slice(from, to).map((event, column) => {
    const index = from + column
    const y = yOf(rows.indexOf(event.kind === 'mark' ? 'marks' : event.thread))
    const facts = [`${index + 1}: ${describeEvent(event)}`, areaOf(view, event), event.source, fateOf(view, event)]
    const numbered = (index + 1) % 10 === 0 && !(cutHere && Math.abs(xOf(index) - cutX) < 56)
    return markup`${numbered && markup`<text x="${xOf(index)}" y="12" text-anchor="middle">${index + 1}</text>`}
      <g transform="translate(${xOf(index)} ${y})" class="${index >= point && 'unreached'}">
      <title>${facts.filter(Boolean).join('\n')}</title><rect x="-9" y="-12" width="18" height="24" fill="transparent"/>
      ${GLYPHS[event.kind]}${(losses.has(event) || event.failed !== undefined) && LOST}</g>`
  })
  const cut =
    cutHere &&
    markup`<path class="cut" d="M${cutX} ${TOP - 2}V${height}"/>
      <text class="cut" x="${Math.min(cutX, width - 36)}" y="12" text-anchor="middle">${crash.outcome ? 'power cut' : 'kill'}</text>`
  return markup`<svg class="staff" viewBox="0 0 ${width} ${height}" role="img" aria-label="Events ${from + 1} to ${to}">
    <rect class="band" x="${LEFT - 4}" y="${TOP}" width="${(to - from) * COLUMN_WIDTH + 8}" height="${height - TOP}" rx="4"/>
    ${rails}${glyphs}${cut}</svg>`
}

function areaOf({ areas }: View, event: Event): string {
  return event.kind === 'resize' || event.length === 0 ? '' : areaNames(areas, event.offset, event.length)
}

function fateOf({ losses, crash }: View, event: Event): string {
  if (losses.has(event)) return describeLoss(event, losses.get(event)!)
  const pending = crash?.moment.resizes.includes(event) || crash?.moment.pieces.some((piece) => piece.event === event)
  return pending ? 'survived, not yet durable' : ''
}

function table(view: View, numbered: [number, Event][]): Markup {
  const rows = numbered.map(
    ([index, event]) => markup`<tr class="${view.losses.has(event) && 'bad'}"><td>${index + 1}</td>
      <td>${event.kind !== 'mark' && event.thread}</td><td><code>${describeEvent(event)}</code></td>
      <td>${areaOf(view, event)}</td><td><code>${event.source}</code></td><td>${fateOf(view, event)}</td></tr>`,
  )
  return markup`<table><tr><th>event</th><th>lane</th><th>operation</th><th>${view.areas.length > 0 && 'area'}</th>
    <th>${numbered.some(([, event]) => event.source) && 'source'}</th><th>${view.crash && 'at the crash'}</th></tr>${rows}</table>`
}
