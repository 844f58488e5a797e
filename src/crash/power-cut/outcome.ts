import { PAGE_BYTES } from '../../base/bytes.js'
import type { Event } from '../simulation/events.js'
import type { Image } from '../simulation/image.js'
import { Page } from '../simulation/page.js'
import { atomsOf, both, copyAtoms, either, emptyMask, isEmpty, type Mask, without } from './masks.js'
import type { Moment } from './tracker.js'

/** Bytes `start..end` of one piece's page reached the disk, and the rest of their sector did not. */
export interface Tear {
  readonly piece: number
  readonly start: number
  readonly end: number
}

/** One possible result of a power cut: which of the pending writes survive. */
export interface Outcome {
  /** The surviving atoms of each piece. Undefined means none; the piece's own `pending` mask means all. */
  kept: (Mask | undefined)[]
  /** How many of the pending resizes survive. */
  resizes: number
  tear?: Tear
}

export function keepAll(moment: Moment): Outcome {
  return { kept: moment.pieces.map((piece) => piece.pending), resizes: moment.resizes.length }
}

export function keepNone(moment: Moment): Outcome {
  return { kept: moment.pieces.map(() => undefined), resizes: 0 }
}

export function keep(moment: Moment, outcome: Outcome, index: number, atoms: Mask): void {
  const { pending } = moment.pieces[index]
  const kept = outcome.kept[index]
  if (kept === pending) return
  const next = atoms === pending ? pending : both(pending, kept ? either(kept, atoms) : atoms)
  outcome.kept[index] = next === pending || isEmpty(without(pending, next)) ? pending : next
}

export function lose(outcome: Outcome, index: number, atoms: Mask): void {
  const kept = outcome.kept[index]
  if (!kept || isEmpty(both(kept, atoms))) return
  const next = without(kept, atoms)
  outcome.kept[index] = isEmpty(next) ? undefined : next
}

/** Loses atoms of a piece and also every later version of them, since a surviving one would hide the loss. */
export function loseOnwards({ pieces }: Moment, outcome: Outcome, index: number, atoms: Mask): void {
  const { pageNumber } = pieces[index]
  for (let later = index; pieces[later]?.pageNumber === pageNumber; later++) lose(outcome, later, atoms)
}

export function lostAtoms(moment: Moment, outcome: Outcome, index: number): Mask {
  const { pending } = moment.pieces[index]
  const kept = outcome.kept[index]
  return kept ? without(pending, kept) : pending
}

/** Makes an outcome obey the order of cached stores in a line, by keeping earlier stores or by losing later ones. */
export function obeyOrder(moment: Moment, outcome: Outcome, by: 'keeping' | 'losing'): Outcome {
  const { pieces, rules } = moment
  if (!rules.ordered) return outcome
  const step = by === 'losing' ? 1 : -1
  let lines: Mask | undefined
  for (let index = step > 0 ? 0 : pieces.length - 1; index >= 0 && index < pieces.length; index += step) {
    const { event, pageNumber } = pieces[index]
    const pageGoesOn = pieces[index + step]?.pageNumber === pageNumber
    if (event.kind === 'store') {
      if (lines && by === 'losing') lose(outcome, index, lines)
      else if (lines) keep(moment, outcome, index, lines)
      const binding = pageGoesOn && (by === 'losing' ? lostAtoms(moment, outcome, index) : outcome.kept[index])
      if (binding) {
        lines ??= emptyMask(rules)
        for (let block = 0; block < lines.length; block++) if (binding[block] !== 0) lines[block] = 0xff
      }
    }
    if (!pageGoesOn) lines = undefined
  }
  return outcome
}

/** The image that an outcome leaves. Only a page of which some pieces survive and others do not has to be copied. */
export function buildImage(moment: Moment, { kept, resizes, tear }: Outcome): Image {
  const { pieces, rules, durable, visible } = moment
  const image = durable.fork()
  const shrinking = moment.resizes.some(({ length }, at) => length < (moment.resizes[at - 1]?.length ?? durable.size))
  for (let first = 0, end = 0; first < pieces.length; first = end) {
    const { pageNumber } = pieces[first]
    let all = !shrinking
    let none = true
    for (; end < pieces.length && pieces[end].pageNumber === pageNumber; end++) {
      all &&= kept[end] === pieces[end].pending
      none &&= kept[end] === undefined && tear?.piece !== end
    }
    if (all) image.setPage(pageNumber, visible.page(pageNumber))
    if (all || none) continue
    const page = new Page(durable.page(pageNumber))
    for (let index = first; index < end; index++) {
      const { version } = pieces[index]
      const atoms = kept[index]
      if (atoms) copyAtoms(rules, atoms, version, page)
      if (tear?.piece === index) page.bytes.set(version.bytes.subarray(tear.start, tear.end), tear.start)
    }
    image.setPage(pageNumber, page)
  }
  if (moment.resizes.length > 0) image.resize(resizes > 0 ? moment.resizes[resizes - 1].length : durable.size)
  return image
}

/** The ways to tear one sector of a piece that the outcome loses, each cut lying between two bytes that change. */
export function tearsOf(moment: Moment, outcome: Outcome, piece: number, block: number): Tear[] {
  const { pieces, rules, durable } = moment
  const { pageNumber, version } = pieces[piece]
  let before = durable.page(pageNumber)
  for (let index = 0; index < piece; index++) {
    if (pieces[index].pageNumber === pageNumber && outcome.kept[index]?.[block]) before = pieces[index].version
  }
  const [start, end] = [block * rules.blockBytes, (block + 1) * rules.blockBytes]
  const tears: Tear[] = []
  for (let at = start, changed = 0; at < end; at++) {
    if (before.bytes[at] === version.bytes[at] || changed++ === 0) continue
    tears.push({ piece, start, end: at }, { piece, start: at, end })
  }
  return tears
}

/** The indices of the pieces of each pending store. */
export function storesOf(moment: Moment): number[][] {
  const stores = new Map<Event, number[]>()
  moment.pieces.forEach(({ event }, index) => {
    const indices = stores.get(event) ?? []
    indices.push(index)
    stores.set(event, indices)
  })
  return [...stores.values()]
}

export interface Range {
  offset: number
  length: number
}

/** For each operation that an outcome does not keep whole, the bytes that it loses. A lost resize has none. */
export function lossesOf(moment: Moment, outcome: Outcome): Map<Event, Range[]> {
  const losses = new Map<Event, Range[]>()
  const { rules, pieces } = moment
  for (const store of storesOf(moment)) {
    const { event } = pieces[store[0]]
    const ranges: Range[] = []
    for (const index of store.sort((left, right) => pieces[left].pageNumber - pieces[right].pageNumber)) {
      const base = pieces[index].pageNumber * PAGE_BYTES
      const tear = outcome.tear?.piece === index ? outcome.tear : undefined
      for (const atom of atomsOf(rules, lostAtoms(moment, outcome, index))) {
        const start = Math.max(event.offset, base + (tear?.start === atom ? tear.end : atom))
        const atomEnd = tear?.end === atom + rules.atomBytes ? tear.start : atom + rules.atomBytes
        const end = Math.min(event.offset + event.length, base + atomEnd)
        const last = ranges.at(-1)
        if (last && last.offset + last.length === start) last.length += Math.max(0, end - start)
        else if (start < end) ranges.push({ offset: start, length: end - start })
      }
    }
    if (ranges.length > 0) losses.set(event, ranges)
  }
  for (const event of moment.resizes.slice(outcome.resizes)) losses.set(event, [])
  return losses
}
