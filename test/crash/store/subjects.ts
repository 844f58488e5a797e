// The shortest scripts that pass every sync of volumes and stores. Those of keyslots and rotation are a region's too.
import { bulk, commitOf, DROP_BULK, LARGE } from '../../../src/campaign/store/draw.js'
import { put, script } from './scripts.js'

const flush = { kind: 'flush' }
const overtake = (sync) => ({ kind: 'overtake', sync, late: true, by: { kind: 'lock' } })
/** Leaves enough free pages that a large commit does not grow the file. */
const roomy = [commitOf(bulk(140)), DROP_BULK, put(0), { kind: 'reopen' }]

/** Each drops the sites that `only` matches. */
export const SUBJECTS = {
  'no change': { script: script([]), only: /writeSuperblock/ },
  'a small commit': { script: script([put(1)]), only: /^commit/ },
  'a large commit': { script: script([LARGE]), only: /^commitNow #|grow/ },
  'a small flush': { script: script([put(1), flush], { lazy: true }), only: /Background/ },
  'a large flush': { script: script([LARGE, flush], { lazy: true }), only: /Background|^grow #/ },
  'overtaking a root': { script: script([put(1), overtake(0)], { lazy: true }), only: /^commitNow #/ },
  'overtaking pages': { script: script([LARGE, overtake(0)], { lazy: true }), only: /^commitNow #/ },
  compaction: { script: script([{ kind: 'compact', meanwhile: [] }], { prelude: roomy }), only: /^commitNow #|shrink/ },
  creation: { script: script([], { origin: 'nothing' }), only: /createVault #2/ },
  backup: { script: script([], { origin: 'backup' }), only: /createVault|^commit|shrink/ },
  'a commit that is not durable': { script: script([put(1)]), failAt: 'commitNow #1', only: /settle #/ },
  'a superblock that is not durable': {
    script: script([]),
    failAt: 'writeSuperblock < activate #1',
    only: /settleHeader.* #2/,
  },
}

const SECOND_COPY =
  'The first copy is durable and decides, and another sync comes before either is written again. ' +
  'The same line is caught where a file is opened and closed.'
const NOT_CREATED = 'The copy counts as created only after a later sync. The same line is caught in a file that exists.'

/** Calls that nothing can miss, of a line that other callers need. */
export const EXPLAINED = {
  'a large commit: writeSuperblock < grow #2': SECOND_COPY,
  'compaction: writeSuperblock < shrink #2': SECOND_COPY,
  'a commit that is not durable: writeSuperblock < settle #2': SECOND_COPY,
  'backup: createVault #2': 'Closing the copy has just synced all of it. The same line is caught in a creation.',
  'backup: commitNow #1': NOT_CREATED,
  'backup: writeSuperblock < shrink #1': NOT_CREATED,
  'backup: writeSuperblock < shrink #2': NOT_CREATED,
  'backup: commitNow < close #1': NOT_CREATED,
  'backup: commitNow < close #2': NOT_CREATED,
}
