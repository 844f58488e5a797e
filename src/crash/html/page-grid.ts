import { PAGE_BYTES } from '../../base/bytes.js'
import { plural, withCommas } from '../../base/words.js'
import type { Range } from '../power-cut/outcome.js'
import { START_TIME_MS } from '../simulation/environment.js'
import { hex } from '../simulation/events.js'
import type { Image } from '../simulation/image.js'
import { Machine } from '../simulation/machine.js'
import { mediumOf, type SimulatedMedium } from '../simulation/medium.js'
import { type Area, areaNames } from './areas.js'
import { type Markup, markup } from './markup.js'
import { COLOURS } from './style.js'

/** Names the kind of a 4,096-byte page that is not all zero. `medium` holds the whole image that the page is from. */
export type Classifier = (page: { number: number; bytes: Uint8Array }, medium: SimulatedMedium) => string | undefined

/** One column of the grid: the medium before a recovery, or at the end. */
export interface Stage {
  readonly title: string
  readonly image: Image
  readonly lost: readonly Range[]
}

interface Cell {
  readonly state: 'absent' | 'zero' | 'written'
  readonly label: string
  readonly lost: boolean
  readonly changed: boolean
}

/** Neighbouring pages that look alike at every stage. */
interface Stretch {
  readonly first: number
  count: number
  readonly area: string
  readonly cells: Cell[]
}

/** A longer stretch is drawn as one box with a count, unless something happened to it. */
const MAX_BOXES = 12

export function pageGrid(stages: Stage[], areas: readonly Area[], classify: Classifier | undefined): Markup {
  const stretches = stretchesOf(stages, areas, classify)
  if (stretches.length === 0) return markup`<p class="dim">The medium is empty.</p>`
  const cells = stretches.flatMap((stretch) => stretch.cells)
  const labels = [...new Set(cells.filter(({ state }) => state === 'written').map(({ label }) => label))].sort()
  const classOf = ({ state, label }: Cell): string =>
    state === 'written' ? `c${labels.indexOf(label) % COLOURS}` : state

  function boxes({ first, count, cells }: Stretch, column: number): Markup[] {
    const cell = cells[column]
    const classes = `page ${classOf(cell)}${cell.lost ? ' lost' : ''}`
    const eventful = cells.some(({ lost, changed }) => lost || changed)
    if (count > (eventful ? 16 * MAX_BOXES : MAX_BOXES)) {
      const title = `pages ${first} to ${first + count - 1}: ${cell.label}`
      return [
        markup`<span class="${classes} run" title="${title}">${plural(count, 'page', withCommas)}${cell.changed && ' changed'}</span>`,
      ]
    }
    return Array.from({ length: count }, (_, index) => {
      const title = `page ${first + index} at ${hex((first + index) * PAGE_BYTES)}: ${cell.label}`
      return markup`<span class="${classes}${cell.changed && ' changed'}" title="${title}"></span>`
    })
  }

  const groups: Stretch[][] = []
  for (const stretch of stretches) {
    if (groups.at(-1)?.[0].area === stretch.area) groups.at(-1)!.push(stretch)
    else groups.push([stretch])
  }
  const rows = groups.map((group) => {
    const [first, last] = [group[0].first, group.at(-1)!.first + group.at(-1)!.count - 1]
    const columns = stages.map(
      (_, at) => markup`<td><div class="cells">${group.map((one) => boxes(one, at))}</div></td>`,
    )
    const span = first === last ? `page ${first}` : `pages ${first} to ${last}`
    return markup`<tr><td>${group[0].area} <small>${span}</small></td>${columns}</tr>`
  })
  const legend = [
    ...new Map(cells.map((cell) => [cell.label, classOf(cell)])),
    ['lost a write', 'zero lost'],
    ['differs from the column before', 'zero changed'],
  ].map(([label, classes]) => markup`<span><span class="page ${classes}"></span>${label}</span>`)
  return markup`<div class="legend">${legend}</div>
    <table class="map"><tr><th></th>${stages.map(({ title }) => markup`<th>${title}</th>`)}</tr>${rows}</table>`
}

/** Visits only the borders of areas, losses and written pages, so that a large, sparse medium costs little. */
function stretchesOf(stages: Stage[], areas: readonly Area[], classify: Classifier | undefined): Stretch[] {
  const pageCount = Math.max(...stages.map(({ image }) => Math.ceil(image.size / PAGE_BYTES)))
  const borders = new Set([0, pageCount])
  const addBorders = (offset: number): unknown =>
    borders.add(Math.floor(offset / PAGE_BYTES)).add(Math.ceil(offset / PAGE_BYTES))
  for (const { offset, length } of [...areas, ...stages.flatMap(({ lost }) => lost)]) {
    addBorders(offset)
    addBorders(offset + length)
  }
  for (const { image } of stages) {
    addBorders(image.size)
    for (const number of image.writtenPages()) borders.add(number).add(number + 1)
  }
  const media = stages.map(({ image }) => mediumOf(new Machine(image.fork(), 'report', START_TIME_MS, new Map())))

  function cellOf(number: number, column: number): Cell {
    const { image, lost } = stages[column]
    const start = number * PAGE_BYTES
    const page = image.page(number)
    const state = start >= image.size ? 'absent' : page.isZero ? 'zero' : 'written'
    let label = state === 'absent' ? 'past the end' : 'all zero'
    if (state === 'written') label = String(classify?.({ number, bytes: page.bytes.slice() }, media[column]) ?? 'data')
    return {
      state,
      label,
      lost: lost.some(({ offset, length }) => offset < start + PAGE_BYTES && start < offset + length),
      changed: column > 0 && stages[column - 1].image.page(number).digest !== page.digest,
    }
  }

  const stretches: Stretch[] = []
  const sorted = [...borders].filter((number) => number <= pageCount).sort((left, right) => left - right)
  for (const [index, first] of sorted.slice(0, -1).entries()) {
    const count = sorted[index + 1] - first
    const area = areaNames(areas, first * PAGE_BYTES, PAGE_BYTES)
    const cells = stages.map((_, column) => cellOf(first, column))
    const last = stretches.at(-1)
    if (last?.area === area && JSON.stringify(last.cells) === JSON.stringify(cells)) last.count += count
    else stretches.push({ first, count, area, cells })
  }
  return stretches
}
