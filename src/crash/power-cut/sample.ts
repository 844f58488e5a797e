// Most bugs need one store to overtake another, so sampling stays near the extremes: none, all, only one and all but
// one, where "one" is a whole store, a block or an atom. Keeping each word of a page by a coin toss would
// almost never give such an image.
import { PAGE_BYTES } from '../../base/bytes.js'
import type { Random } from '../simulation/random.js'
import { atomsOf, both, emptyMask, type Mask, rangeMask } from './masks.js'
import { keep, keepAll, keepNone, lose, loseOnwards, obeyOrder, type Outcome, storesOf, tearsOf } from './outcome.js'
import type { Moment } from './tracker.js'

/** How many pages one outcome may split into kept and lost parts at random. Each costs a copy and a hash. */
const SHREDDED_PAGES = 3

/** `count` outcomes of a power cut at a moment. Some may give the same image. */
export function sample(moment: Moment, count: number, tearing: boolean, random: Random): Outcome[] {
  const stores = storesOf(moment)
  const anyLength = (outcome: Outcome): Outcome => {
    // Losing a growth also cuts off every write past the old end, so most outcomes keep the new length.
    const { length } = moment.resizes
    return { ...outcome, resizes: random.chance(0.75) ? length : random.below(length + 1) }
  }
  const onlyStore = (store: number[]): Outcome => {
    const outcome = keepNone(moment)
    for (const index of store) outcome.kept[index] = moment.pieces[index].pending
    return obeyOrder(moment, anyLength(outcome), 'keeping')
  }
  const allButStore = (store: number[]): Outcome => {
    const outcome = keepAll(moment)
    for (const index of store) outcome.kept[index] = undefined
    return obeyOrder(moment, outcome, 'losing')
  }

  const extremes = [() => keepNone(moment), () => keepAll(moment)]
  const singles = stores.length < 2 ? [] : stores.flatMap((store) => [() => onlyStore(store), () => allButStore(store)])
  if (moment.resizes.length > 0) {
    singles.push(() => ({ ...keepAll(moment), resizes: random.below(moment.resizes.length) }))
    singles.push(() => ({ ...keepNone(moment), resizes: 1 + random.below(moment.resizes.length) }))
  }
  const drawn = (): Outcome => {
    if (stores.length === 0) return { kept: [], resizes: random.below(moment.resizes.length + 1) }
    // Drawing among stores, not pieces, hits a one-word flag as often as a write of many pages.
    const store = random.pick(stores)
    if (tearing && random.chance(0.3)) return anyLength(torn(moment, store, random))
    return anyLength(random.pick(STRATEGIES)(moment, store, random, stores))
  }
  if (count < 4) {
    return Array.from({ length: count }, () => (random.chance(0.5) ? drawn : random.pick([...extremes, ...singles]))())
  }
  const outcomes = [...extremes, ...random.some(singles, Math.ceil((count - 2) / 2))].map((make) => make())
  while (outcomes.length < count) outcomes.push(drawn())
  return outcomes
}

type Strategy = (moment: Moment, store: number[], random: Random, stores: number[][]) => Outcome

/** Favours the ends, where lengths, checksums and off-by-one flushes are. */
function pickWithEnds<T>(items: T[], random: Random): T {
  return random.chance(0.3) ? items[random.chance(0.5) ? 0 : items.length - 1] : random.pick(items)
}

/** One pending block or atom of a store. */
function pickPart(
  { pieces, rules }: Moment,
  store: number[],
  random: Random,
): [index: number, atoms: Mask, at: number] {
  const index = pickWithEnds(store, random)
  const atom = pickWithEnds(atomsOf(rules, pieces[index].pending), random)
  const unitBytes = random.chance(0.5) ? rules.atomBytes : rules.blockBytes
  const start = atom - (atom % unitBytes)
  return [index, rangeMask(rules, start, start + unitBytes), start]
}

const onlyPart: Strategy = (moment, store, random) => {
  const outcome = keepNone(moment)
  const [index, atoms] = pickPart(moment, store, random)
  keep(moment, outcome, index, atoms)
  return obeyOrder(moment, outcome, 'keeping')
}

const allButPart: Strategy = (moment, store, random) => {
  const outcome = keepAll(moment)
  const [index, atoms] = pickPart(moment, store, random)
  loseOnwards(moment, outcome, index, atoms)
  return obeyOrder(moment, outcome, 'losing')
}

/** The head or the tail of one store survives, with all other stores or with none. */
const cutStore: Strategy = (moment, store, random) => {
  const { pieces, rules } = moment
  const othersSurvive = random.chance(0.5)
  const outcome = othersSurvive ? keepAll(moment) : keepNone(moment)
  const [cut, , at] = pickPart(moment, store, random)
  const head = random.chance(0.5)
  for (const index of store) {
    const before = pieces[index].pageNumber < pieces[cut].pageNumber
    outcome.kept[index] = index !== cut && before === head ? pieces[index].pending : undefined
  }
  keep(moment, outcome, cut, head ? rangeMask(rules, 0, at) : rangeMask(rules, at, PAGE_BYTES))
  return obeyOrder(moment, outcome, othersSurvive ? 'losing' : 'keeping')
}

const someStores: Strategy = (moment, _store, random, stores) => {
  const outcome = keepNone(moment)
  for (const store of stores) {
    if (random.chance(0.5)) for (const index of store) outcome.kept[index] = moment.pieces[index].pending
  }
  return obeyOrder(moment, outcome, random.chance(0.5) ? 'keeping' : 'losing')
}

/** Each piece survives or not, and a few keep only a random choice of their blocks or atoms. */
const shredded: Strategy = (moment, store, random, stores) => {
  const { pieces, rules } = moment
  const odds = random.pick([0.1, 0.5, 0.9])
  const outcome = { kept: pieces.map(({ pending }) => (random.chance(odds) ? pending : undefined)), resizes: 0 }
  for (let count = 0; count < SHREDDED_PAGES; count++, store = random.pick(stores)) {
    const index = random.pick(store)
    const atoms = emptyMask(rules)
    if (random.chance(0.5)) random.fill(atoms)
    else for (let block = 0; block < atoms.length; block++) atoms[block] = random.chance(odds) ? 0xff : 0
    outcome.kept[index] = both(pieces[index].pending, atoms)
  }
  return obeyOrder(moment, outcome, random.chance(0.5) ? 'keeping' : 'losing')
}

/** Each store is lost, kept or torn on its own: two copies of a record both torn, or a torn page and no flag. */
const severalTorn: Strategy = (moment, _store, random, stores) => {
  const outcome = keepNone(moment)
  let torn = 0
  for (const store of random.some(stores, stores.length)) {
    const tears = torn < SHREDDED_PAGES && random.chance(0.7)
    const survives = random.chance(0.5)
    if (survives) for (const index of store) outcome.kept[index] = moment.pieces[index].pending
    if (!tears) continue
    const [index, atoms] = pickPart(moment, store, random)
    if (survives) lose(outcome, index, atoms)
    else keep(moment, outcome, index, atoms)
    torn++
  }
  return obeyOrder(moment, outcome, random.chance(0.5) ? 'keeping' : 'losing')
}

const STRATEGIES = [
  ...[onlyPart, onlyPart, allButPart, allButPart, allButPart, cutStore, someStores, shredded],
  ...[severalTorn, severalTorn, severalTorn],
]

function torn(moment: Moment, store: number[], random: Random): Outcome {
  const outcome = random.chance(0.5) ? keepAll(moment) : keepNone(moment)
  const [index, atoms, at] = pickPart(moment, store, random)
  loseOnwards(moment, outcome, index, atoms)
  const head = random.chance(0.5)
  const all = tearsOf(moment, outcome, index, at / moment.rules.blockBytes)
  const tears = all.filter((tear) => (tear.start === at) === head)
  return tears.length > 0 ? { ...outcome, tear: pickWithEnds(tears, random) } : outcome
}
