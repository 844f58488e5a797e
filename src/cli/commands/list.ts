import { isUtf8 } from 'node:buffer'
import { type Command, Option } from 'commander'
import { defineCommand } from '../arguments/define.js'
import { collectionOption, hexOption, ON_A_STORE, type StoreFlags } from '../arguments/flags.js'
import { keyFromArgument, parseCount } from '../arguments/parsers.js'
import { keyspaceOf } from '../files/keyspace.js'
import { withFile } from '../files/open.js'
import { openByteStore, viewOpener } from '../files/view.js'
import { keyToJson } from '../json/tagged.js'
import { describeKey } from '../output/describe.js'
import { chooseDestination, writePieces } from '../streams/destination.js'

interface ListFlags extends StoreFlags {
  prefix?: string
  limit?: number
  reverse?: boolean
  collections?: boolean
}

export function addList(program: Command): void {
  const collections = new Option('--collections', 'list the names of the collections instead')
  defineCommand(program, {
    name: 'list',
    summary: 'List keys, in the order of their bytes',
    details: 'One to a line. For keys that may hold a line break, give --json or --hex.',
    examples: ['pageseal list app.pgs --prefix user: --limit 10', 'pageseal list app.pgs --collections'],
    ...ON_A_STORE,
  })
    .option('--prefix <key>', 'only keys that start with this')
    .option('--limit <count>', 'no more than this many', parseCount)
    .option('--reverse', 'start from the last')
    .addOption(collectionOption())
    .addOption(collections.conflicts(['collection', 'prefix', 'limit', 'reverse']))
    .addOption(hexOption())
    .action(list)
}

async function list(path: string, flags: ListFlags): Promise<void> {
  const { limit, reverse } = flags
  const prefix = keyFromArgument(flags.prefix ?? '', flags.hex)
  const destination = chooseDestination(undefined, [path, flags.overlay, flags.keyFile])
  await withFile(path, { store: viewOpener(openByteStore, flags) }, { ...flags, readOnly: true }, ({ shown }) => {
    const keys = flags.collections
      ? shown.collections().map((name) => Buffer.from(name))
      : keyspaceOf(shown, flags.collection).rangeKeys({ prefix, limit, reverse })
    const pieces = flags.json ? asJson(path, keys, flags) : asLines(keys, flags, destination.isTerminal)
    return destination.fill((write) => writePieces(pieces, write))
  })
}

function* asJson(path: string, keys: Iterable<Buffer>, { hex, collections }: ListFlags): Generator<string> {
  let count = 0
  yield `{"file":${JSON.stringify(path)},"${collections ? 'collections' : 'keys'}":[`
  for (const key of keys) yield `${count++ === 0 ? '' : ','}${hex ? `"${key.toString('hex')}"` : keyToJson(key)}`
  yield ']}\n'
}

function* asLines(keys: Iterable<Buffer>, { hex }: ListFlags, isTerminal: boolean): Generator<string | Buffer> {
  for (const key of keys) {
    // On a terminal, a key with a line break could pass for two.
    if (isTerminal && !hex && (!isUtf8(key) || /^$|^"|^0x|\p{Cc}/u.test(key.toString()))) yield describeKey(key)
    else yield hex ? key.toString('hex') : key
    yield '\n'
  }
}
