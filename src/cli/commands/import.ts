import type { Command } from 'commander'
import { plural } from '../../base/words.js'
import { defineCommand } from '../arguments/define.js'
import { collectionOption, formatOf, formatOption, ON_A_STORE, type StoreFlags } from '../arguments/flags.js'
import { parsePath } from '../arguments/parsers.js'
import { Feeder } from '../feeder/feeder.js'
import { withStoreToFill } from '../files/new-file.js'
import type { Format } from '../json/records.js'
import { report, warn } from '../output/print.js'
import { type Advance, withProgress } from '../output/progress.js'
import { type Input, openInput } from '../streams/input.js'

export function addImport(program: Command): void {
  defineCommand(program, {
    name: 'import',
    summary: 'Add keys and values from JSON Lines or a JSON object',
    details: 'It is one transaction: an error or Ctrl-C changes nothing. A missing store is made.',
    examples: [
      'pageseal import app.pgs config.json',
      `echo '{"key":"theme","value":"dark"}' | pageseal import app.pgs`,
    ],
    ...ON_A_STORE,
  })
    .argument('[input]', 'the file to read (default: standard input)', parsePath)
    .addOption(formatOption())
    .addOption(collectionOption('where the entries that name no collection go'))
    .action(importInto)
}

async function importInto(
  path: string,
  source: string | undefined,
  flags: StoreFlags & { format?: Format },
): Promise<void> {
  const input = await openInput(source, flags.overlay ?? path, flags.keyFile)
  const job = { content: 'store', format: formatOf(source, flags.format), collection: flags.collection } as const
  const tally = await withStoreToFill(path, Feeder.opener(job, flags), flags, (feeder) => {
    if (!input.isTerminal) return withProgress('Importing', (advance) => feeder.feed(counted(input, advance)))
    warn('Reading from the terminal; end with Ctrl-D')
    return feeder.feed(input.chunks())
  })
  const note = tally.bigIntegers === 0 ? '' : `; ${plural(tally.bigIntegers, 'integer')} past 2^53 kept as BigInt`
  await report(flags, { file: path, ...tally }, [`Imported ${plural(tally.entries, 'value')}${note}`])
}

async function* counted(input: Input, advance: Advance): AsyncGenerator<Buffer> {
  let done = 0
  for await (const chunk of input.chunks()) {
    yield chunk
    done += chunk.length
    advance(done, input.sizeBytes)
  }
}
