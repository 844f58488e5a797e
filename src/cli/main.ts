#!/usr/bin/env node
import { createRequire } from 'node:module'
import { Command } from 'commander'
import { addBench } from './commands/bench.js'
import { addCreate } from './commands/create.js'
import { addDelete } from './commands/delete.js'
import { addExport } from './commands/export.js'
import { addFuzz } from './commands/fuzz.js'
import { addGet } from './commands/get.js'
import { addImport } from './commands/import.js'
import { addInfo } from './commands/info.js'
import { addInspect } from './commands/inspect.js'
import { addKey } from './commands/key/keyslots.js'
import { addList } from './commands/list.js'
import { addOverlay } from './commands/overlay.js'
import { addPut } from './commands/put.js'
import { addRead } from './commands/read.js'
import { addRecover } from './commands/recover.js'
import { addRules } from './commands/rules.js'
import { addSnapshot } from './commands/snapshot.js'
import { addUpkeep } from './commands/upkeep.js'
import { addVerify } from './commands/verify.js'
import { addWrite } from './commands/write.js'
import { EXIT_CODES, reportFailure } from './failure.js'
import { handleSignals, isInterrupted } from './interrupt.js'
import { table } from './output/print.js'

const COMMANDS: readonly ((program: Command) => void)[] = [
  addCreate,
  addGet,
  addPut,
  addDelete,
  addList,
  addImport,
  addExport,
  addRead,
  addWrite,
  addVerify,
  addUpkeep,
  addSnapshot,
  addOverlay,
  addRules,
  addInfo,
  addRecover,
  addInspect,
  addKey,
  addBench,
  addFuzz,
]

const statuses = Object.entries(EXIT_CODES).map(([code, [status, meaning]]) => [`  ${status}`, code, meaning])

const HELP = `
Secrets:
  A secret comes from --key-file, else from PAGESEAL_PASSPHRASE, else from a
  hidden prompt. It is never an argument.

Examples:
  pageseal put app.pgs theme dark
  pageseal get app.pgs theme
  pageseal create notes.pgs --size 64M
  pageseal write notes.pgs notes.txt
  pageseal read notes.pgs --length 1k
  pageseal help key

Exit codes:
${table(statuses).join('\n')}`

const { version } = createRequire(import.meta.url)('../../package.json') as { version: string }
const program = new Command('pageseal')
  .description('Encrypted, crash-consistent persistent memory')
  .version(version)
  .addHelpText('after', HELP)
  .configureOutput({ outputError: () => {} })
  .exitOverride()
for (const addCommand of COMMANDS) addCommand(program)

const json = process.argv.includes('--json')
// A failed write is reported through its callback. Without this listener Node would also end the process at once,
// before the open file is sealed.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})
handleSignals((error) => reportFailure(error, json))
try {
  await program.parseAsync()
} catch (error) {
  if (!isInterrupted()) process.exitCode = reportFailure(error, json)
}
