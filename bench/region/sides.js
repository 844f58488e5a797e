// What a region is measured against. Every side has touched all of its pages before it is timed.
import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { selectEngine } from '../../dist/cipher/select-engine.js'
import { XtsCipher } from '../../dist/cipher/xts-cipher.js'
import { openRegionWith } from '../../dist/pager/open-region.js'
import { parseOptions } from '../../dist/file/options.js'
import { copyBytes } from '../../dist/base/bytes.js'
import { openDevice } from '../../dist/scm/media/open-device.js'
import { rate } from '../measure.js'
import { recordsOf, runPass } from './patterns.js'

const PAGE = 4096
const COLD_RATIO = 16
const WARM_MS = 250

const touchAll = (target, sizeBytes) => {
  for (const pattern of ['write', 'read'])
    runPass(target, pattern, recordsOf(pattern, 65_536, sizeBytes), randomBytes(65_536))
}

function side(name, target, sizeBytes, { timeMs = 0, finish = () => {}, close }) {
  touchAll(target, sizeBytes)
  finish()
  const measure = ({ pattern, records, buffer }) => {
    const pass = () => {
      runPass(target, pattern, records, buffer)
      finish()
    }
    return rate(records.length * buffer.length, pass, timeMs)
  }
  return { name, target, measure, close }
}

/** The whole pager and protocol, with copies in place of the cipher. */
const nullEngine = {
  name: 'native',
  gcm: () => ({
    sealPages(page, counter, count, plain, plainStart, records, recordStart) {
      for (let index = 0; index < count; index++)
        copyBytes(plain, plainStart + index * PAGE, records, recordStart + index * 4160 + 64, PAGE)
      return count
    },
    openPages(page, counter, count, plain, plainStart, records, recordStart) {
      for (let index = 0; index < count; index++)
        copyBytes(records, recordStart + index * 4160 + 64, plain, plainStart + index * PAGE, PAGE)
      return count
    },
    destroy() {},
  }),
}

export function openBenchRegion(path, sizeBytes, mode, warm, engine) {
  const maxPlaintextBytes = warm ? sizeBytes : sizeBytes / COLD_RATIO
  const shared = { key: randomBytes(32), medium: 'pmem', engine: 'native', idleMs: Infinity, maxPlaintextBytes }
  const settings = parseOptions(shared, [])
  return openRegionWith(path, { size: sizeBytes, mode }, { ...settings, engine: engine ?? settings.engine })
}

async function regionSide(name, folder, sizeBytes, mode, warm, engine) {
  const region = await openBenchRegion(join(folder, name), sizeBytes, mode, warm, engine)
  const timing = warm ? { timeMs: WARM_MS } : { finish: () => region.seal() }
  return side(name, region, sizeBytes, { ...timing, close: () => region.close() })
}

function mappingSides(folder, sizeBytes) {
  const path = join(folder, 'plain')
  const device = openDevice(path, { readOnly: false, create: true, medium: 'pmem', mapped: true })
  device.resize(sizeBytes)
  const bare = {
    readInto: (offset, buffer) => device.loadInto(offset, buffer, 0, buffer.length),
    write: (offset, buffer) => device.storeFrom(offset, buffer, 0, buffer.length),
  }

  // The cipher on every access, with nothing kept and no protection from a crash.
  const cipher = new XtsCipher(selectEngine('native'), randomBytes(64))
  const page = new Uint8Array(PAGE)
  const convert = (way, offset, plain) => {
    const records = device.view(offset, plain.length)
    cipher[way](offset / PAGE, plain.length / PAGE, plain, 0, records, device.viewStart)
  }
  const naive = {
    readInto(offset, buffer) {
      if (buffer.length >= PAGE) return convert('decrypt', offset, buffer)
      convert('decrypt', offset - (offset % PAGE), page)
      copyBytes(page, offset % PAGE, buffer, 0, buffer.length)
    },
    write(offset, buffer) {
      if (buffer.length >= PAGE) return convert('encrypt', offset, buffer)
      convert('decrypt', offset - (offset % PAGE), page)
      copyBytes(buffer, 0, page, offset % PAGE, buffer.length)
      convert('encrypt', offset - (offset % PAGE), page)
    },
  }

  const measureFio = ({ pattern, buffer }) => {
    const job = { name: 'job', filename: path, size: sizeBytes, rw: pattern, bs: buffer.length, ioengine: 'psync' }
    const timing = { time_based: 1, runtime: '400ms', invalidate: 0, gtod_reduce: 1, 'output-format': 'json' }
    const flags = Object.entries({ ...job, ...timing }).map(([name, value]) => `--${name}=${value}`)
    const [{ read, write }] = JSON.parse(execFileSync('fio', flags, { encoding: 'utf8' })).jobs
    return read.bw_bytes + write.bw_bytes
  }
  return [
    { name: 'fio', measure: measureFio },
    side('bare mapping', bare, sizeBytes, { timeMs: WARM_MS }),
    side('naive', naive, sizeBytes, { close: () => device.close() }),
  ]
}

/** Opens pages that stay in the processor's cache, and does nothing else. */
export function cipherAlone() {
  const gcm = selectEngine('native').gcm(randomBytes(32))
  const [plain, records] = [new Uint8Array(16 * PAGE), new Uint8Array(16 * 4160)]
  gcm.sealPages(0, 0, 16, plain, 0, records, 0)
  const batch = () => {
    for (let index = 0; index < 256; index++)
      if (gcm.openPages(0, 0, 16, plain, 0, records, 0) !== 16) throw new Error('not authentic')
  }
  return { name: 'cipher alone', measure: () => rate(256 * plain.length, batch, WARM_MS) }
}

export async function openSides(folder, sizeBytes) {
  return [
    ...mappingSides(folder, sizeBytes),
    await regionSide('sealed warm', folder, sizeBytes, 'sealed', true),
    await regionSide('in-place warm', folder, sizeBytes, 'in-place', true),
    await regionSide('sealed cold', folder, sizeBytes, 'sealed', false),
    await regionSide('in-place cold', folder, sizeBytes, 'in-place', false),
    await regionSide('null cipher cold', folder, sizeBytes, 'sealed', false, nullEngine),
  ]
}
