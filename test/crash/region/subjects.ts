// The shortest scripts that pass every flush and fence of the engine.
const PAGE = 4096
const write = (page, length = 600) => ({ kind: 'write', offset: page * PAGE + 200, length })
const [persist, seal] = [{ kind: 'persist' }, { kind: 'seal' }]
const rotate = { kind: 'rotate', meanwhile: [] }
/** The second lane's first page is page 2. */
const inTurn = (first, second) => ({ kind: 'lanes', lanes: [first, second], schedule: [] })

const script = (mode, steps, more = {}) => ({
  mode,
  sizeBytes: (steps.some(({ kind }) => kind === 'lanes') ? 4 : 2) * PAGE,
  runPages: 2,
  plaintextPages: 16,
  creates: false,
  steps,
  afterwards: [],
  previews: false,
  ...more,
})

/** A site belongs to the first subject that passes it and whose `only` and `except` allow it. */
export const SUBJECTS = {
  'write-back': { script: script('sealed', [write(0), persist]), except: /settleHeader/ },
  'a page that changes lanes': {
    script: script('in-place', [inTurn([write(0)], [persist]), write(2), seal, inTurn([], [write(0)])]),
    only: /word < finish < run < (load #1|evict #2)/,
  },
  'in place': { script: script('in-place', [write(0), persist, write(0, 300), seal]), except: /settleHeader/ },
  creation: { script: script('sealed', [], { creates: true }) },
  growth: { script: script('sealed', [{ kind: 'grow', bytes: PAGE }]), except: /settleHeader/ },
  keyslots: { script: script('sealed', [{ kind: 'change' }]), except: /settleHeader/ },
  // A sealed file checks its bitmap when it resumes, so only an in-place one misses the clearing.
  'sealed rotation': {
    script: script('sealed', [rotate]),
    except: /settleHeader|runOnClearPages|(assign <|fence in) finishRotation/,
  },
  'in-place rotation': { script: script('in-place', [rotate]), except: /settleHeader/ },
  'sealed recovery': {
    script: script('sealed', [inTurn([], [write(0), persist])], { afterwards: [write(2), persist] }),
    inRecovery: true,
  },
  'header recovery': { script: script('in-place', []), inRecovery: true },
  "recovery of the second lane's eviction": {
    script: script('in-place', [inTurn([], [write(0), write(1)])], { plaintextPages: 1 }),
    inRecovery: true,
    only: /flush in word.*encrypt #2/,
  },
  'in-place recovery': { script: script('in-place', [write(0)]), inRecovery: true },
  'rotation recovery': { script: script('in-place', [rotate]), inRecovery: true },
}

const SECOND_COPY =
  'The first copy is durable and decides, and another fence comes before either is written again. ' +
  'The same line is caught where it is the last fence of a call.'
const IDLE_WORD =
  'The open fences again before it returns, and until then no other lane exists. ' +
  'The same line is caught where a page changes lanes.'

/** Calls that nothing can miss, of a line that other callers need. */
export const EXPLAINED = {
  'fence in settleSuperblocks < settleSuperblocks < activate #1':
    'It matters after a kill, not after a power cut. test/file/rotation.test.ts fails without it.',
  'fence in writeCopy < writeHeader < setRequirement < activate #2': SECOND_COPY,
  'fence in writeCopy < writeHeader < commitKeyslots #2': SECOND_COPY,
  'fence in writeCopy < writeHeader < commitKeyslots #4': SECOND_COPY,
  'fence in writeCopy < writeHeader < finishWipes < activate #2': SECOND_COPY,
  'fence in writeSuperblock < update < finishRotation #2': SECOND_COPY,
  'fence in writeSuperblock < update < finishRotation #4': SECOND_COPY,
  'fence in writeSuperblock < update < finishRotation #6': SECOND_COPY,
  'fence in word < finish < replaySettledLane < recover, write-back #1': IDLE_WORD,
  'fence in word < finish < replaySettledLane < recover, decrypt #1': IDLE_WORD,
  'fence in word < finish < replaySettledLane < recover, encrypt #2': IDLE_WORD,
  'fence in word < finish < replaySettledLane < recover, rotate #1': IDLE_WORD,
  'fence in word < finish < run < runOnClearPages < recover #2': IDLE_WORD,
  'flush in word < finish < run < runOnClearPages < recover #2':
    'It matters if a second lane takes the page next, but every check first reads all pages through the first. ' +
    'The same line is caught where a page changes lanes.',
}
