import { parseOptions } from '../../file/options.js'
import { Session } from '../../handle/connection.js'
import type { Policy } from '../../history/rules.js'
import type { Content } from '../../scm/superblock.js'
import { openShadow } from '../../transactions/open.js'
import type { Handle, Opener } from './handles.js'

export interface BareFile extends Handle {
  policy(): Policy
}

/** Opens a volume, store or overlay without its data. So an overlay needs no base, and no checkpoint is made. */
export function bareOpener(content: Content): Opener<BareFile> {
  return async (path, options) => {
    const shadow = await openShadow(path, parseOptions(options, []), {
      content,
      durability: 'sync',
      initial: undefined,
    })
    const session = new Session(shadow)
    const { keys } = session
    return { keys, recovery: shadow.vault.recovery, policy: () => session.policy, close: () => session.close() }
  }
}
