// Drops one flush or fence by wrapping the medium. The engine has no switch for it.
import { MODELS } from '../../../src/campaign/case.js'
import { layoutOf } from '../../../src/campaign/region/geometry.js'
import { regionTrial } from '../../../src/campaign/region/trial.js'
import { explore, intercept, simulate } from '../../../src/crash/index.js'
import { findAllInterrupted } from '../../../src/recovery/replay.js'

const PAGE = 4096
const ENGINE = /src[\\/](scm[\\/](bitmap|superblock)|luks|recovery|file|pager)/
const PLUMBING = ['fence', 'flush', 'mustFinish', 'persistProgress', 'resume', 'openOn', 'withDevice', 'createOnBlank']
const PURPOSES = ['load', 'evict', 'clean', 'recover', 'finishRotation', 'activate', 'markClosed']
const OUR_MARKS = ['dropped', 'recovering']

const memo = new Map()
const preparedPages = new Map()

/** The engine's innermost named functions on the stack. */
function callers() {
  const { prepareStackTrace, stackTraceLimit } = Error
  Object.assign(Error, { prepareStackTrace: (_, frames) => frames, stackTraceLimit: 20 })
  const frames = new Error().stack
  Object.assign(Error, { prepareStackTrace, stackTraceLimit })
  const names = frames
    .filter((frame) => !frame.isAsync() && ENGINE.test(frame.getFileName() ?? ''))
    .map((frame) => frame.getFunctionName())
  const chain = names.filter((name) => name && !PLUMBING.includes(name)).slice(0, 3)
  const purpose = names.find((name) => PURPOSES.includes(name))
  if (purpose && !chain.includes(purpose)) chain.push(purpose)
  return (names.includes('persistProgress') ? ['word', ...chain] : chain).join(' < ')
}

/** A site is a flush or fence, named by its callers and its number among those of a run that have the same. */
function atEachSite(medium, script, isWanted, drops) {
  const layout = layoutOf(script)
  const counts = new Map()
  const state = { pageCount: layout.maxPages, rotating: script.steps.some(({ kind }) => kind === 'rotate') }
  const operation = medium.size > 0 && findAllInterrupted(medium, layout, state)[0]?.operation
  return intercept(medium, ({ kind }, proceed) => {
    if (!isWanted(kind)) return proceed()
    let site = `${kind} in ${callers()}`
    if (site.includes('replaySettledLane')) site += `, ${operation}`
    counts.set(site, (counts.get(site) ?? 0) + 1)
    if (!drops(`${site} #${counts.get(site)}`)) proceed()
  })
}

/** Makes the file once for all the mutants of a script. */
async function prepare(script, setup, medium) {
  if (!preparedPages.has(script)) {
    const first = simulate({ seed: 99, memo })
    await setup(first)
    preparedPages.set(script, [first.size, first.nonZeroPages().map((at) => [at * PAGE, first.load(at * PAGE, PAGE)])])
  }
  const [size, pages] = preparedPages.get(script)
  medium.resize(size)
  for (const [offset, bytes] of pages) medium.store(offset, bytes)
}

/**
 * Explores a script, asking `drops` about each site: those of the workload, or with `inRecovery` those of the open
 * after the first crash. Returns what a check threw. Images from before the drop are the sound engine's, and are skipped.
 */
async function mutate({ script, inRecovery }, search, kinds, drops) {
  const { options } = regionTrial(script, { ...search, memo, warnings: false })
  const watched = (medium, mark) => {
    let watching = true
    const isWanted = (kind) => watching && kinds.includes(kind)
    const wrapped = atEachSite(medium, script, isWanted, (site) => {
      if (drops(site)) mark('dropped')
      else return false
      watching = false
      return true
    })
    return [wrapped, (text) => ((watching &&= !inRecovery || text !== 'opened'), mark(text))]
  }
  // Once one image has failed everything does, which spares the shrinking and the trace.
  let caught
  const { failure } = await explore({
    ...options,
    setup: (medium) => prepare(script, options.setup, medium),
    workload: (medium, mark) => caught || options.workload(...(inRecovery ? [medium, mark] : watched(medium, mark))),
    async check(medium, marks, mark) {
      if (caught) throw caught
      const own = marks.filter((text) => !OUR_MARKS.includes(text))
      if (marks.includes('dropped'))
        return options.check(medium, own, mark).catch((error) => Promise.reject((caught = error)))
      if (!inRecovery || marks.includes('recovering')) return
      mark('recovering')
      const [wrapped, markOwn] = watched(medium, mark)
      await options.check(wrapped, own, markOwn)
    },
  })
  // A failure that no crash after the drop has caused proves nothing.
  if (failure && !caught) throw failure
  return caught
}

export async function sitesOf(subject) {
  const sites = new Set()
  const search = { model: 'pmem-words', maxImagesPerPoint: subject.inRecovery ? 4 : 1 }
  await mutate(subject, search, ['flush', 'fence'], (site) => void sites.add(site))
  return [...sites]
}

/** What a check threw with the site dropped, if anything. The search widens until one does. */
export async function catchMutant(subject, site, widths = [4, 12, 40]) {
  for (const width of widths) {
    const bounds = subject.inRecovery
      ? { depth: 2, maxImagesPerPoint: width, maxImages: width * width * 150 }
      : { maxImagesPerPoint: 3 * width }
    const search = { ...MODELS['pmem-words'], ...bounds, seed: width }
    const error = await mutate(subject, search, [site.split(' ')[0]], (other) => other === site)
    if (error) return error
  }
}
