import type { Command } from 'commander'
import { quote } from '../../base/arguments.js'
import { PAGE_BYTES } from '../../base/bytes.js'
import { hasCode, PagesealError } from '../../base/errors.js'
import { plural } from '../../base/words.js'
import { type FileState, findInterrupted, type Interrupted, loadProgress } from '../../recovery/replay.js'
import { Layout } from '../../scm/layout.js'
import type { Device } from '../../scm/media/device.js'
import { defineCommand } from '../arguments/define.js'
import { STATES, superblockOf, type Survey, UNAUTHENTICATED, withSurvey } from '../files/survey.js'
import { drawBitmap, findClearRuns, pagesPerCell, SYMBOLS } from '../output/bitmap-picture.js'
import { describePages, type Run } from '../output/describe.js'
import { type JsonFlag, report, table } from '../output/print.js'

/** What a set and a clear bit mean, which depends on the state of the file. */
const MEANINGS = {
  plaintext: ['encrypted', 'plaintext'],
  'old key': ['under the new key', 'under the old key'],
  nothing: ['encrypted', 'encrypted, with a stray clear bit'],
} as const

type LaneReport = { lane: number; word: string } & (
  { status: 'idle' | 'invalid' } | ({ status: 'in flight' } & Interrupted)
)

interface Inspection {
  content: string
  mode: string
  state: Survey['state']
  rotating: boolean
  pageCount: number
  /** Less than `pageCount` when the file is cut short. */
  presentPages: number
  lanes: LaneReport[]
  bitmap: { clearMeans: keyof typeof MEANINGS; clearPages: number; clearRuns: Run[] }
}

export function addInspect(program: Command): void {
  defineCommand(program, {
    name: 'inspect',
    summary: 'Draw the page map and decode the progress words',
    details: 'It needs no secret and never changes the file, so it shows a crashed one as the crash left it.',
    examples: ['pageseal inspect notes.pgs', 'pageseal inspect notes.pgs --json | jq .bitmap.clearPages'],
    file: 'a Pageseal file',
    secret: false,
  }).action(async (path: string, flags: JsonFlag) => {
    const inspection = await withSurvey(path, inspect)
    await report(flags, { file: path, authenticated: false, ...inspection }, describe(path, inspection))
  })
}

function inspect(survey: Survey): Inspection {
  const { device, header, state, rotating } = survey
  if (!survey.ours) {
    throw new PagesealError('UNKNOWN_FORMAT', 'Pageseal did not make this LUKS2 image, so it has no page map; try info')
  }
  const superblock = superblockOf(survey)
  const { content, mode, inUse } = superblock
  const layout = new Layout(superblock, header.metadataEndBytes)
  if (device.size < layout.dataOffset) {
    throw new PagesealError(
      'CORRUPT',
      'The file is cut short before its first page. Copy it again, or restore a backup',
    )
  }
  const pageCount = Math.ceil(superblock.sizeBytes / PAGE_BYTES)
  let presentPages = Math.min(pageCount, Math.floor((device.size - layout.dataOffset) / layout.recordBytes))
  while (presentPages > 0 && layout.pageOffset(presentPages - 1) + layout.recordBytes > device.size) presentPages--

  const fileState = inUse ? { pageCount, rotating } : undefined
  const lanes = Array.from({ length: layout.lanes }, (_, lane) => inspectLane(device, layout, fileState, lane))
  const clearRuns = findClearRuns(device, layout, presentPages)
  const clearPages = clearRuns.reduce((sum, { count }) => sum + count, 0)
  const clearMeans = rotating ? 'old key' : inUse && mode === 'in-place' ? 'plaintext' : 'nothing'
  return {
    content,
    mode,
    state,
    rotating,
    pageCount,
    presentPages,
    lanes,
    bitmap: { clearMeans, clearPages, clearRuns },
  }
}

/** Reads a lane's progress word as recovery would. Without a `state` the file is closed, so it should be idle. */
function inspectLane(device: Device, layout: Layout, state: FileState | undefined, lane: number): LaneReport {
  const word = `0x${device.loadWord(layout.progressOffset(lane)).toString(16).padStart(16, '0')}`
  const { copyFinished, cryptoFinished } = loadProgress(device, layout, lane)
  if (!copyFinished && !cryptoFinished) return { lane, word, status: 'idle' }
  try {
    const interrupted = state && findInterrupted(device, layout, state, lane)
    if (interrupted !== undefined) return { ...interrupted, word, status: 'in flight' }
  } catch (error) {
    if (!hasCode(error, 'CORRUPT')) throw error
  }
  return { lane, word, status: 'invalid' }
}

function describe(path: string, inspection: Inspection): string[] {
  const { content, mode, state, rotating, pageCount, presentPages, lanes, bitmap } = inspection
  const shown = lanes.filter(({ word }) => BigInt(word) !== 0n)
  const busy = lanes.flatMap((lane) => (lane.status === 'in flight' ? lane.pages : []))
  const [set, clear] = MEANINGS[bitmap.clearMeans]
  const cellPages = pagesPerCell(presentPages)
  const legend = [`${SYMBOLS.set} ${set}: ${presentPages - bitmap.clearPages}`]
  if (bitmap.clearPages > 0 || bitmap.clearMeans !== 'nothing') {
    legend.push(`${SYMBOLS.clear} ${clear}: ${bitmap.clearPages}`, ...(cellPages > 1 ? [`${SYMBOLS.mixed} both`] : []))
  }
  if (busy.length > 0) legend.push(`${SYMBOLS.busy} in flight`)
  return [
    `${quote(path)}: ${mode} ${content} of ${plural(pageCount, 'page')}`,
    `State: ${STATES[state]}`,
    ...(rotating ? ['A rotation of the volume key is unfinished'] : []),
    ...(presentPages < pageCount ? [`The file is cut short after ${plural(presentPages, 'page')}`] : []),
    '',
    `Progress words (${lanes.length - shown.length} of ${lanes.length} are zero)`,
    ...table(shown.map((lane) => [`  lane ${lane.lane}`, lane.word, describeLane(lane)])),
    '',
    `Page map (${plural(cellPages, 'page')} to a cell)`,
    ...drawBitmap(presentPages, bitmap.clearRuns, busy),
    `  ${legend.join('   ')}`,
    '',
    UNAUTHENTICATED,
  ]
}

function describeLane(lane: LaneReport): string {
  if (lane.status !== 'in flight') return lane.status === 'idle' ? 'idle' : 'invalid: it fits no operation on this file'
  const steps = lane.finished === 'copy' ? 'Copy finished' : 'Copy and Crypto finished'
  return `${lane.operation} ${describePages(lane.pages)}: ${steps}`
}
