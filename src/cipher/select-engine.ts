import { addon } from '../base/addon.js'
import { PagesealError } from '../base/errors.js'
import type { Engine, EngineName } from './engine.js'
import { nativeEngine } from './native-engine.js'
import { hostHasGcm, nobleEngine, nodeEngine } from './portable-engines.js'

const native = addon?.cipher && nativeEngine(addon.cipher)

export function selectEngine(choice: EngineName | 'auto'): Engine {
  if (choice === 'auto') return native ?? (hostHasGcm ? nodeEngine : nobleEngine)
  const engine = { native, node: hostHasGcm ? nodeEngine : undefined, noble: nobleEngine }[choice]
  if (engine !== undefined) return engine
  throw new PagesealError('UNSUPPORTED', `The ${choice} engine is not available on this host; use engine 'auto'`)
}
