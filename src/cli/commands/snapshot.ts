import { type Command, Option } from 'commander'
import { quote } from '../../base/arguments.js'
import type { KeyChange } from '../../store/diff.js'
import type { ByteRange } from '../../volume/ranges.js'
import { defineCommand } from '../arguments/define.js'
import { ON_A_STORE_OR_VOLUME } from '../arguments/flags.js'
import { tupleOption } from '../arguments/keys.js'
import { parseCount, parseDuration, parseName } from '../arguments/parsers.js'
import { CommandError } from '../failure.js'
import { withFile } from '../files/open.js'
import { STORE_OR_VOLUME } from '../files/view.js'
import { keyToJson, type TupleFlag } from '../json/keys.js'
import { describeCheckpoints, describePlace, describeRange } from '../output/describe.js'
import { describeKey } from '../output/keys.js'
import { type JsonFlag, printable, report, table, writeStdout } from '../output/print.js'
import { formatSize } from '../output/units.js'
import { addAdminOption, type AdminFlags, asAdmin } from '../secrets/admin.js'
import type { SecretFlags } from '../secrets/sources.js'

type Flags = JsonFlag & SecretFlags & AdminFlags
type AutoFlags = Flags & { every?: number; keep?: number; maxAge?: number; off?: boolean }

export function addSnapshot(program: Command): void {
  const group = program.command('snapshot').description('Keep, compare and go back to earlier states')
  const define = (name: string, summary: string, example: string, details?: string): Command => {
    const examples = [`pageseal snapshot ${name} app.pgs ${example}`.trim()]
    return defineCommand(group, { name, summary, details, examples, ...ON_A_STORE_OR_VOLUME })
  }
  const named = (command: Command): Command => command.argument('<name>', "the snapshot's name", parseName)

  named(define('create', 'Keep the present state under a name', 'monday')).action(create)
  define('list', 'List the snapshots, with the space that only each holds', '').action(list)
  define('diff', 'List the keys or ranges that changed', 'monday')
    .argument('<from>', 'a snapshot', parseName)
    .argument('[to]', 'another (default: the present state)', parseName)
    .addOption(tupleOption('show tuple keys by their parts, and not as bytes'))
    .action(diff)
  const warning = 'Changes that no snapshot holds are lost, and unversioned collections are emptied.'
  addAdminOption(named(define('revert', 'Make a snapshot the present state', 'monday', warning))).action(
    (path: string, name: string, flags: Flags) => change('revert', 'Reverted to', path, name, flags),
  )
  addAdminOption(named(define('delete', 'Delete a snapshot', 'monday'))).action(
    (path: string, name: string, flags: Flags) => change('delete', 'Deleted', path, name, flags),
  )
  const details = 'Whatever has the file open for writing makes them, if something has changed.'
  addAdminOption(define('auto', 'Set the policy for automatic checkpoints', '--every 1h --keep 24', details))
    .option('--every <time>', 'the least time between two, such as 30s, 15m, 1h or 7d', parseDuration)
    .option('--keep <count>', 'how many to keep (default: all)', parseCount)
    .option('--max-age <time>', 'how long to keep them; the newest stays (default: for ever)', parseDuration)
    .addOption(new Option('--off', 'make no more; those made stay').conflicts(['every', 'keep', 'maxAge']))
    .action(auto)
}

async function create(path: string, name: string, flags: Flags): Promise<void> {
  await withFile(path, STORE_OR_VOLUME, flags, ({ snapshots }) => snapshots.create(name))
  await report(flags, { file: path, name }, [`Created snapshot ${quote(name)}`])
}

async function list(path: string, flags: Flags): Promise<void> {
  const snapshots = await withFile(path, STORE_OR_VOLUME, { ...flags, readOnly: true }, (file) => file.snapshots.list())
  const rows = snapshots.map(({ name, createdAt, commit, heldBytes, automatic }) => {
    return [quote(name), createdAt.toISOString(), String(commit), formatSize(heldBytes), automatic ? 'automatic' : '']
  })
  const lines = rows.length === 0 ? [] : table([['name', 'created', 'commit', 'holds', ''], ...rows])
  await report(flags, { file: path, snapshots }, lines)
}

async function diff(path: string, from: string, to: string | undefined, flags: Flags & TupleFlag): Promise<void> {
  const access = { ...flags, readOnly: true }
  const found = await withFile(path, STORE_OR_VOLUME, access, ({ snapshots }): (KeyChange<Buffer> | ByteRange)[] => {
    return snapshots.diff(from, to)
  })
  if (flags.json) {
    const changes = found.map((change) => changeToJson(change, flags)).join(',')
    return writeStdout(`${printable(`{"file":${JSON.stringify(path)},"changes":[${changes}]}`)}\n`)
  }
  const lines = found.map((change) => {
    if (!('key' in change)) return `changed ${describeRange(change)}`
    return `${change.type.padEnd(7)} ${describeKey(change.key, flags)}${describePlace(change.collection)}`
  })
  await report(flags, {}, lines)
}

/** A key cannot pass through JSON.stringify, which would lose a part that is -0 or a large integer. */
function changeToJson(change: KeyChange<Buffer> | ByteRange, flags: TupleFlag): string {
  const members = Object.entries(change).map(([name, value]) => {
    return `"${name}":${Buffer.isBuffer(value) ? keyToJson(value, flags) : JSON.stringify(value)}`
  })
  return `{${members.join(',')}}`
}

async function change(
  call: 'revert' | 'delete',
  done: string,
  path: string,
  name: string,
  flags: Flags,
): Promise<void> {
  await withFile(path, STORE_OR_VOLUME, flags, ({ snapshots }) =>
    asAdmin(flags, (admin) => snapshots[call](name, admin)),
  )
  await report(flags, { file: path, name }, [`${done} snapshot ${quote(name)}`])
}

async function auto(path: string, flags: AutoFlags): Promise<void> {
  const { every: intervalMs, keep: keepCount, maxAge: maxAgeMs } = flags
  if (intervalMs === undefined && !flags.off) throw new CommandError('USAGE', 'Give --every or --off')
  if (keepCount === 0) throw new CommandError('USAGE', '--keep must be 1 or more')
  const checkpoints = intervalMs === undefined ? undefined : { intervalMs, keepCount, maxAgeMs }
  await withFile(path, STORE_OR_VOLUME, flags, ({ snapshots }) => {
    return asAdmin(flags, (admin) => snapshots.setCheckpoints(checkpoints, admin))
  })
  await report(flags, { file: path, checkpoints: checkpoints ?? null }, [
    `Checkpoints: ${describeCheckpoints(checkpoints)}`,
  ])
}
