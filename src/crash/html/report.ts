import { checkFunction, checkInteger, checkOptions, refuseOptions } from '../../base/arguments.js'
import { plural, withCommas } from '../../base/words.js'
import { type Report, shownRuns } from '../explore.js'
import { lossesAt, messageOf, runTitle } from '../findings/failure.js'
import { isUntested } from '../findings/untested.js'
import { lineage, type Run } from '../search/run.js'
import type { Area } from './areas.js'
import { type Markup, markup } from './markup.js'
import { type Classifier, pageGrid, type Stage } from './page-grid.js'
import { STYLE } from './style.js'
import { timeline, timelineLegend } from './timeline.js'

export interface RenderOptions {
  title?: string
  /** Named parts of the medium, which label the operations and divide the grid of pages. */
  areas?: readonly Area[]
  /** Colours the grid of pages. Without it, or where it returns undefined, a page is "data". */
  classify?: Classifier
}

/**
 * A self-contained HTML page for what `explore` returned: its failure, or else one of the crashes that it survived.
 * The page has no script and loads nothing.
 */
export function renderReport(report: Report, options: RenderOptions = {}): string {
  refuseOptions(arguments, 2, 'renderReport')
  const last = shownRuns.get(report)
  if (!last) throw new TypeError('report must be the very object that explore returned')
  const { title, areas, classify } = readRenderOptions(options)
  const { failure, warnings } = report
  const runs = lineage(last)
  const timelines = runs.map(
    (run, index) => markup`<h3>${runTitle(index)}${run.thrown && markup` <span class="bad">failed</span>`}</h3>
      ${timeline(run, runs[index + 1]?.start.after, areas)}`,
  )
  const warningRows = warnings.map(
    ({ kind, message }) => markup`<tr><td>${kind}</td><td><code>${message}</code></td></tr>`,
  )
  return markup`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>${title}</title><style>${STYLE}</style></head><body>
<h1>${title}</h1>${summary(report)}
${failure && markup`<section><h2>Trace</h2><pre>${failure.message}</pre></section>`}
<section><h2>Timeline</h2>
${!failure && runs.length > 1 && markup`<p class="dim">One of the crashes that was survived: the one that gave recovery most to do.</p>`}
${timelineLegend()}${timelines}</section>
<section><h2>Pages</h2>${pageGrid(stagesOf(runs), areas, classify)}</section>
${warnings.length > 0 && markup`<section><h2>Warnings</h2><table>${warningRows}</table></section>`}
</body></html>
`.text
}

function summary(report: Report): Markup {
  const { failure, exhaustive, points, stoppedBy } = report
  const untested = report.warnings.find(isUntested)
  let verdict = markup`<b class="good">Passed.</b> Every image that the model allows was checked.`
  if (failure) verdict = markup`<b class="bad">Failed.</b> ${messageOf(failure.cause).split('\n')[0]}`
  else if (report.checks === 0) verdict = markup`<b>Nothing was checked.</b>`
  else if (untested) verdict = markup`<b>Passed. That may prove little.</b> ${untested.message}.`
  else if (!exhaustive) {
    verdict = markup`<b class="good">Passed</b> on a sample of the possible images.
      ${stoppedBy && markup`The search ended at <code>${stoppedBy}</code>.`}`
  }
  const figures: [string, string | number][] = [
    ['model', report.model],
    ['depth', report.depth],
    ['seed', String(report.seed)],
    ['distinct images', report.states],
    ['checks', report.checks],
    ['points enumerated', points.enumerated],
    ['points sampled', points.sampled],
    ['points skipped', points.skipped],
    ['runs with a fault', report.faultRuns],
  ]
  const items = figures.map(
    ([name, value]) => markup`<div><dt>${name}</dt><dd>${value.toLocaleString('en-US')}</dd></div>`,
  )
  return markup`<p class="verdict">${verdict}</p><dl>${items}</dl>`
}

function stagesOf(runs: Run[]): Stage[] {
  const stages: Stage[] = runs.slice(1).map(({ start }, index) => {
    const losses = lossesAt(start.after!)
    const lost = losses.size > 0 ? `, ${plural(losses.size, 'write', withCommas)} lost` : ''
    return {
      title: `Before recovery ${index + 1}${lost}`,
      image: start.moment.visible,
      lost: [...losses.values()].flat(),
    }
  })
  const last = runs[runs.length - 1]
  const title = last.thrown ? 'When it failed' : runs.length > 1 ? 'After recovery' : 'After the workload'
  return [...stages, { title, image: last.image, lost: [] }]
}

function readRenderOptions(options: RenderOptions): RenderOptions & { title: string; areas: readonly Area[] } {
  checkOptions(options, ['title', 'areas', 'classify'])
  const { title = 'Crash report', areas = [], classify } = options
  if (typeof title !== 'string') throw new TypeError('title must be a string')
  if (classify !== undefined) checkFunction(classify, 'classify')
  if (!Array.isArray(areas)) throw new TypeError('areas must be an array')
  for (const area of areas) {
    checkOptions(area, ['name', 'offset', 'length'], 'an area')
    if (typeof area.name !== 'string') throw new TypeError('The name of an area must be a string')
    checkInteger(area.offset, 'offset', 0)
    checkInteger(area.length, 'length', 0)
  }
  return { title, areas, classify }
}
