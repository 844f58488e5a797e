// Opens what a crash or a failed handle left, and compares it with the reference model.
import { hash } from 'node:crypto'
import { PAGE_BYTES } from '../../base/bytes.js'
import { isBlank } from '../../file/create-vault.js'
import { openRegion } from '../../pager/open-region.js'
import type { RecoveryReport } from '../../recovery/recover.js'
import { loadProgress } from '../../recovery/replay.js'
import { CustomDevice } from '../../scm/media/custom-device.js'
import { auditBuffers, auditKeyslots, demand } from '../audit.js'
import { auditImage } from './audit.js'
import type { Driver } from './driver.js'

/** Leaves the region open. Returns false if there is none, and none is to be made. */
export async function recoverRegion(driver: Driver): Promise<boolean> {
  const { medium, model, keyring } = driver
  const { script, layout, nonces, recovered, reach } = driver.shared
  auditImage(medium, layout, model)
  const blank = !model.exists && isBlank(new CustomDevice(medium, 'attached'))
  if (blank) reach('creation: unfinished')
  // A creation derives a key, which costs as much as dozens of recoveries, so it is started anew only once.
  if (blank && model.creations > 1) return false

  const rekeyed = model.knownSecrets.length > 1
  if (rekeyed) await keyring.discover(medium)
  if (rekeyed && model.secrets.length > 1)
    reach(`keys: ${keyring.secrets === model.secrets[0] ? 'old' : 'new'} secrets`)
  const { closed, rotating } = model
  const previewed = script.previews && !blank ? await preview(driver) : undefined
  const word = blank ? undefined : loadProgress(medium, layout, 0)
  const region = await driver.open(blank)
  const { recovery } = region
  demand(!closed || !recovery.crashed, 'A region that was closed counts as crashed')
  demand(medium.size === layout.fileBytes(Math.ceil(region.size / PAGE_BYTES)), 'The file has the wrong length')
  if (rekeyed || rotating) auditKeyslots(medium)
  if (recovery.rotating) auditBuffers(medium, layout)

  const bytes = driver.read(0, region.size)
  model.verify(bytes)
  demand(previewed?.equals(bytes) ?? true, 'A read-only open shows other bytes than recovery leaves')
  const digest = hash('sha1', bytes, 'hex').slice(0, 16)
  if (!recovered.has(digest)) recovered.set(digest, bytes)
  demand(nonces.read(medium, recovered.get(digest)!), 'A nonce stands for two plaintexts')
  // What a writable open has shown must never be taken back.
  driver.mark(`recovered ${digest} ${keyring.secrets}`)
  driver.assume(bytes)

  const idle = word !== undefined && word.firstPage > 0 && !word.copyFinished && !rotating
  if (idle && recovery.crashed) reach(`${script.mode === 'sealed' ? 'write-back' : direction(word.encrypts)}: none`)
  countReplays(driver, recovery)
  return true
}

function direction(encrypts: boolean): string {
  return encrypts ? 'encrypt' : 'decrypt'
}

function countReplays({ shared: { reach } }: Driver, { replayed, rotating }: RecoveryReport): void {
  for (const { operation, finished, pages } of replayed) {
    reach(`${operation}: ${finished} finished`)
    if (pages.length > 1) reach(`${operation}: ${pages.at(-1)! - pages[0] < pages.length ? 'run' : 'scattered batch'}`)
  }
  if (replayed.length > 1) reach('two lanes interrupted')
  if (rotating) reach('rotation resumed')
}

/** Opens the image read-only, which must write nothing, and returns its bytes. */
async function preview(driver: Driver): Promise<Buffer> {
  const before = driver.operations
  const region = await openRegion(driver.medium, { ...driver.options(), readOnly: true })
  const bytes = region.read(0, region.size)
  if (region.recovery.replayed.length > 0) driver.shared.reach('read-only replay')
  await region.close()
  demand(driver.operations === before, 'A read-only open wrote to the medium')
  return bytes
}
