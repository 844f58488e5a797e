import type { Command } from 'commander'
import { PagesealError } from '../../base/errors.js'
import { defineCommand } from '../arguments/define.js'
import { collectionOption, ON_A_STORE, type StoreFlags } from '../arguments/flags.js'
import { hexOption, keyFromArgument, tupleOption } from '../arguments/keys.js'
import { parsePath } from '../arguments/parsers.js'
import { keyspaceOf } from '../files/keyspace.js'
import { withFile } from '../files/open.js'
import { openByteStore, viewOpener } from '../files/view.js'
import { recordToJson } from '../json/records.js'
import { toJson } from '../json/tagged.js'
import { report } from '../output/print.js'
import { chooseDestination } from '../streams/destination.js'

export function addGet(program: Command): void {
  defineCommand(program, {
    name: 'get',
    summary: 'Print the value of a key',
    details: 'Text and bytes come out exactly, and anything else as JSON. On a terminal, controls are spelt out.',
    examples: ['pageseal get app.pgs theme', 'pageseal get app.pgs me.jpg photo.jpg --collection photos'],
    ...ON_A_STORE,
  })
    .argument('<key>', 'the key')
    .argument('[output]', 'a new file, made with mode 0600 (default: standard output)', parsePath)
    .addOption(collectionOption())
    .addOption(hexOption())
    .addOption(tupleOption())
    .action(get)
}

async function get(path: string, text: string, output: string | undefined, flags: StoreFlags): Promise<void> {
  const { collection = null } = flags
  const key = keyFromArgument(text, flags)
  const destination = chooseDestination(output, [path, flags.overlay, flags.keyFile])
  const openers = { store: viewOpener(openByteStore, flags) }
  const [entry] = await withFile(path, openers, { ...flags, readOnly: true }, ({ shown }) => {
    return [...keyspaceOf(shown, collection).rangeWithExpiries({ gte: key, lte: key, limit: 1 })]
  })
  if (entry === undefined) throw new PagesealError('NOT_FOUND', 'There is no such key')
  const [, expiry, value] = entry
  const record = { collection, key, expiry, valueToJson: () => toJson(value) }
  const asRecord = flags.json && destination.path === undefined
  const bytes = asRecord ? Buffer.from(`${recordToJson(record, flags)}\n`) : bytesOf(value)
  await destination.fill(async (write) => {
    await write(bytes)
    if (destination.isTerminal && bytes.at(-1) !== 0x0a) await write(Buffer.from('\n'))
  })
  if (destination.path !== undefined) await report(flags, { file: path, output, length: bytes.length }, [])
}

function bytesOf(value: unknown): Uint8Array {
  if (value instanceof Uint8Array) return value
  return Buffer.from(typeof value === 'string' && value.isWellFormed() ? value : `${toJson(value)}\n`)
}
