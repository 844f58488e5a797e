// The steps that change more than pages: size, keys, and the handle itself.
import { PAGE_BYTES } from '../../base/bytes.js'
import { restoreHeader } from '../../file/restore-header.js'
import { keyOf, MAX_PAGES } from './content.js'
import type { Driver } from './driver.js'
import { runLanes } from './lanes.js'
import type { Access, Step } from './script.js'

export async function runStep(driver: Driver, step: Step): Promise<void> {
  const region = driver.region!
  const { secret, secrets } = driver
  const unused = String.fromCharCode('a'.charCodeAt(0) + driver.model.knownSecrets.length)
  switch (step.kind) {
    case 'lanes':
      return runLanes(driver, step.lanes, step.schedule)
    case 'grow': {
      const size = Math.min(region.size + step.bytes, MAX_PAGES * PAGE_BYTES)
      driver.mark(`growing ${size}`)
      region.grow(size)
      return driver.mark(`grown ${size}`)
    }
    case 'reopen':
      await driver.close()
      return void (await driver.open())
    case 'add':
      return rekey(driver, secrets + unused, () => region.keys.add({ key: keyOf(unused) }))
    case 'change':
      await rekey(driver, secrets.replace(secret, unused), () => region.keys.change({ key: keyOf(unused) }))
      driver.secret = unused
      return
    case 'remove':
      if (secrets.length === 1 || secrets.endsWith(secret)) return
      return rekey(driver, secrets.slice(0, -1), () => region.keys.remove(secrets.length - 1))
    case 'backup':
      driver.backup = { bytes: region.keys.backupHeader(), secrets }
      return
    case 'restore':
      return restore(driver)
    case 'rotate':
      return rotate(driver, step.meanwhile)
    default:
      return driver.access(step)
  }
}

/** `secrets` are in the order of their keyslots. */
async function rekey(driver: Driver, secrets: string, change: () => Promise<unknown>): Promise<void> {
  driver.mark(`rekeying ${secrets}`)
  await change()
  driver.mark(`rekeyed ${secrets}`)
  driver.secrets = secrets
}

async function restore(driver: Driver): Promise<void> {
  if (driver.backup === undefined) return
  const { bytes, secrets } = driver.backup
  await driver.close()
  await rekey(driver, secrets, () => restoreHeader(driver.medium, bytes, { key: keyOf(secrets[0]) }))
  driver.secret = secrets[0]
  await driver.open()
}

async function rotate(driver: Driver, meanwhile: readonly Access[]): Promise<void> {
  const region = driver.region!
  const steps = region.mode === 'sealed' ? [...meanwhile] : []
  const secrets = [...driver.secrets.replace(driver.secret, '')].map((name) => ({ key: keyOf(name) }))
  driver.backup = undefined
  driver.mark('rotating')
  await region.keys.rotate({ secrets, onProgress: () => steps.splice(0).forEach((step) => driver.access(step)) })
  driver.mark('rotated')
}
