// Drops one sync by wrapping the medium. The engine has no switch for it.
import { MODELS } from '../../../src/campaign/case.js'
import { storeTrial } from '../../../src/campaign/store/trial.js'
import { intercept } from '../../../src/crash/index.js'
import { exploreMutant, stackFrames } from '../mutation.js'

const ENGINE = /src[\\/](scm[\\/]superblock|luks|recovery|file|pagemap|transactions|upkeep|history|handle)[\\/.]/
/** The functions that tell one sync from another. */
const NAMED = new Set([
  ...['writeSuperblock', 'settleHeader', 'createVault', 'activate', 'markClosed', 'grow', 'shrink'],
  ...['syncNow', 'syncInBackground', 'syncSoon', 'writeRoot', 'commit', 'addSegment', 'saveProgress', 'restartLog'],
  ...['settle', 'close', 'giveBackLogRoom'],
])

const memo = new Map()

/** Empty for a sync that the campaign has put off, and makes itself. */
function callers() {
  const frames = stackFrames()
  const names = frames
    .filter((frame) => !frame.isAsync() && ENGINE.test(frame.getFileName() ?? ''))
    // `Roots.commit` always lies under `writeRoot`, and has the name of `Committer.commit`.
    .filter((frame) => frame.getTypeName() !== 'Roots' || frame.getFunctionName() !== 'commit')
    .map((frame) => frame.getFunctionName())
  const named = names.filter((name) => NAMED.has(name))
  return [...new Set(named.length > 0 ? named : names)].slice(0, 2).join(' < ')
}

/** A site is a sync, named by its callers and its number among those of a run that have the same. */
function dropping(medium, mark, failAt, drops) {
  const counts = new Map()
  return intercept(medium, ({ kind }, proceed) => {
    const name = kind === 'fence' && callers()
    if (!name) return proceed()
    counts.set(name, (counts.get(name) ?? 0) + 1)
    const site = `${name} #${counts.get(name)}`
    if (site === failAt) medium.fail({ on: 'sync' })
    if (drops(site)) mark('dropped')
    else proceed()
  })
}

/**
 * Explores a script, asking `drops` about each site, and returns what a check threw. The sync `failAt` fails, so the
 * workload reopens a file that is not durable.
 */
async function mutate({ script, failAt, trial = storeTrial }, search, drops) {
  const { options } = trial(script, { ...search, memo, warnings: false })
  return exploreMutant(options, (medium, mark) => dropping(medium, mark, failAt, drops))
}

export async function sitesOf(subject) {
  const sites = new Set()
  await mutate(subject, { model: 'pmem-words', maxImages: 1 }, (site) => void sites.add(site))
  return [...sites]
}

/** What a check threw with the site dropped, if anything. The search widens until one does. */
export async function catchMutant(subject, site, widths = [6, 24, 96]) {
  for (const width of widths) {
    const search = { ...MODELS['pmem-words'], maxImagesPerPoint: width, seed: width }
    const error = await mutate(subject, search, (other) => other === site)
    if (error) return error
  }
}
