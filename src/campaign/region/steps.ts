// The steps that change more than pages: size, keys, and the handle itself.
import { PAGE_BYTES } from '../../base/bytes.js'
import { MAX_PAGES } from '../plaintext.js'
import type { Driver } from './driver.js'
import { runLanes } from './lanes.js'
import type { Access, Step } from './script.js'

export async function runStep(driver: Driver, step: Step): Promise<void> {
  const region = driver.region!
  const { keyring } = driver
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
      await driver.open()
      return
    case 'add':
      return keyring.add(region.keys)
    case 'change':
      return keyring.change(region.keys)
    case 'remove':
      return keyring.remove(region.keys)
    case 'backup':
      return keyring.saveBackup(region.keys)
    case 'restore':
      if (!keyring.hasBackup) return
      await driver.close()
      await keyring.restoreBackup(driver.medium)
      await driver.open()
      return
    case 'rotate':
      return rotate(driver, step.meanwhile)
    default:
      return driver.access(step)
  }
}

async function rotate(driver: Driver, meanwhile: readonly Access[]): Promise<void> {
  const region = driver.region!
  const steps = region.mode === 'sealed' ? [...meanwhile] : []
  const secrets = driver.keyring.otherKeys.map((key) => ({ key }))
  // A header backup from before a rotation no longer fits the file.
  driver.keyring.discardBackup()
  driver.mark('rotating')
  await region.keys.rotate({ secrets, onProgress: () => steps.splice(0).forEach((step) => driver.access(step)) })
  driver.mark('rotated')
}
