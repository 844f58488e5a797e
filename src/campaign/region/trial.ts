import type { ExploreOptions } from '../../crash/index.js'
import { reportsFault } from '../../crash/simulation/faults.js'
import type { Reach, Trial } from '../case.js'
import { labelsOf } from '../labels.js'
import { NonceLedger } from '../nonces.js'
import { Driver, type Shared } from './driver.js'
import { layoutOf } from './geometry.js'
import { firstContent } from './model.js'
import { recoverRegion } from './recover.js'
import type { Script, Step } from './script.js'
import { runStep } from './steps.js'

/** When a fault stops one of these steps, the workload goes on with the same handle. */
const SURVIVABLE: readonly Step['kind'][] = ['write', 'withPages', 'read', 'persist', 'seal', 'sweep', 'idle', 'grow']

/** Turns a script into the callbacks of `explore`. Use them for one exploration only: they remember nonces. */
export function regionTrial(
  script: Script,
  search: Omit<ExploreOptions, 'setup' | 'workload' | 'check'>,
  reach: Reach = () => {},
): Trial {
  const layout = layoutOf(script)
  const shared: Shared = { script, layout, nonces: new NonceLedger(layout), recovered: new Map(), reach }
  const options: Trial['options'] = {
    ...search,
    async setup(medium) {
      if (script.creates) return
      const region = await new Driver(shared, medium, [], () => {}).open(true)
      region.write(0, firstContent(script))
      await region.close()
    },
    async workload(medium, mark) {
      const driver = new Driver(shared, medium, [], mark)
      try {
        await work(driver)
      } catch (error) {
        if (!reportsFault(error)) throw error
        // The file is reopened with no crash between, so what a failed sync covered is visible and still not durable.
        if (driver.region !== undefined) await driver.close().catch(rethrowUnlessFault)
        await recoverAndContinue(driver)
        reach('reopened after a fault')
      } finally {
        driver.demandFreshNonces()
      }
    },
    check: (medium, marks, mark) => recoverAndContinue(new Driver(shared, medium, marks, mark)),
  }
  return { options, labels: labelsOf(layout) }
}

async function work(driver: Driver): Promise<void> {
  const { creates, steps } = driver.shared.script
  await driver.open(creates)
  for (const step of steps)
    await runStep(driver, step).catch(SURVIVABLE.includes(step.kind) ? rethrowUnlessFault : null)
  await driver.close()
}

async function recoverAndContinue(driver: Driver): Promise<void> {
  if (!(await recoverRegion(driver))) return
  for (const step of driver.shared.script.afterwards) await runStep(driver, step)
  await driver.close()
}

function rethrowUnlessFault(error: unknown): void {
  if (!reportsFault(error)) throw error
}
