import type { Command } from 'commander'
import { quote } from '../../base/arguments.js'
import { PAGE_BYTES } from '../../base/bytes.js'
import { selectEngine } from '../../cipher/select-engine.js'
import { describeImage } from '../../file/luks-image.js'
import { isReencrypted } from '../../file/reencrypted.js'
import { listKeyslots } from '../../luks/keyslots/list.js'
import { isDetached } from '../../luks/segment.js'
import { Layout } from '../../scm/layout.js'
import { defineCommand } from '../arguments/define.js'
import { STATES, superblockOf, type Survey, UNAUTHENTICATED, withSurvey } from '../files/survey.js'
import { keyslotTable } from '../output/describe.js'
import { type JsonFlag, report, table } from '../output/print.js'
import { describeSize } from '../output/units.js'

interface Facts {
  readonly data: object
  readonly rows: string[][]
}

export function addInfo(program: Command): void {
  defineCommand(program, {
    name: 'info',
    summary: 'Show what a file says about itself, and the engine in use',
    details: 'It needs no secret, so nothing that it shows is authenticated.',
    examples: ['pageseal info notes.pgs', 'pageseal info notes.pgs --json | jq .sizeBytes'],
    file: 'a Pageseal file, or a LUKS2 image or header',
    secret: false,
  }).action(info)
}

async function info(path: string, flags: JsonFlag): Promise<void> {
  const { facts, header, keyslots, fileBytes } = await withSurvey(path, (survey) => ({
    facts: survey.ours ? pagesealFacts(survey) : imageFacts(survey),
    header: survey.header,
    keyslots: listKeyslots(survey.device, survey.header),
    fileBytes: survey.device.size,
  }))
  const { uuid, label, cipherName: cipher } = header
  const engine = selectEngine('auto').name
  const rows = [
    ['file', `${quote(path)}, ${describeSize(fileBytes)}`],
    ...facts.rows,
    ['cipher', word(cipher)],
    ['uuid', word(uuid)],
    ...(label === '' ? [] : [['label', quote(label)]]),
    ['engine', engine],
  ]
  const data = { file: path, authenticated: false, ...facts.data, fileBytes, cipher, uuid, label, engine, keyslots }
  await report(flags, data, [...table(rows), '', ...keyslotTable(keyslots), '', UNAUTHENTICATED])
}

function pagesealFacts(survey: Survey): Facts {
  const { state, rotating, device, header } = survey
  const superblock = superblockOf(survey)
  const { version: formatVersion, content, mode, sizeBytes, lanes, maxPages } = superblock
  const maxSizeBytes = maxPages * PAGE_BYTES
  const neededBytes = new Layout(superblock, header.metadataEndBytes).fileBytes(Math.ceil(sizeBytes / PAGE_BYTES))
  const truncated = device.size < neededBytes
  // A volume's own size is encrypted. The superblock counts only the pages that the file has room for.
  const geometry: Facts =
    content === 'region'
      ? {
          data: { sizeBytes, maxSizeBytes, lanes },
          rows: [
            ['size', describeSize(sizeBytes)],
            ['max size', describeSize(maxSizeBytes)],
            ['lanes', String(lanes)],
          ],
        }
      : { data: { allocatedBytes: sizeBytes }, rows: [['allocated', describeSize(sizeBytes)]] }
  const rows = [
    ['content', content],
    ['format', `version ${formatVersion}`],
    ['mode', mode],
    ...geometry.rows,
    ['state', STATES[state]],
    ...(rotating ? [['rotation', 'a rotation of the volume key is unfinished']] : []),
    ...(truncated ? [['damage', `the file is cut short: it should have ${neededBytes} bytes`]] : []),
  ]
  return { data: { content, formatVersion, mode, ...geometry.data, state, rotating, truncated }, rows }
}

function imageFacts({ header, device }: Survey): Facts {
  if (isDetached(header) || device.size <= header.dataOffsetBytes) {
    return { data: { content: 'luks2 header' }, rows: [['content', 'a LUKS2 header without its data']] }
  }
  const { sizeBytes, sectorBytes } = describeImage(header, device)
  const content = isReencrypted(header)
    ? 'a region that cryptsetup re-encrypted, which Pageseal can only read'
    : 'a LUKS2 image that Pageseal did not make, and can only read'
  const rows = [
    ['content', content],
    ['size', describeSize(sizeBytes)],
    ['sector', describeSize(sectorBytes)],
  ]
  return { data: { content: 'luks2 image', sizeBytes, sectorBytes }, rows }
}

/** Text from the header, in quotes unless it is plain: a line break in it could pass for another row. */
function word(text: string): string {
  return /^[\w:-]+$/.test(text) ? text : quote(text)
}
