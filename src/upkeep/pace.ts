import { setImmediate } from 'node:timers/promises'
import type { Vault } from '../file/vault.js'

/** About two milliseconds of cipher work. */
const STEPS_PER_TURN = 512

/**
 * Runs a long job whose steps are a page each, and lets the event loop turn now and then. It stops if the file fails.
 */
export async function pace(steps: Iterable<unknown>, { device }: Vault): Promise<void> {
  const iterator = steps[Symbol.iterator]()
  for (let count = 1; iterator.next().done !== true; count++) {
    if (count % STEPS_PER_TURN !== 0) continue
    await setImmediate()
    device.check()
  }
}
