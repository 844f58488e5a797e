// The rules that a store or volume keeps about itself, and the admin secret that guards them.
import { type Command, Option } from 'commander'
import { quote } from '../../base/arguments.js'
import type { Access, AdminOptions } from '../../history/rules.js'
import { secretValue, wipeSecret } from '../../luks/secrets/secret.js'
import { Volume } from '../../volume/volume.js'
import { defineCommand } from '../arguments/define.js'
import { collectionOption, ON_A_STORE_OR_VOLUME, type StoreFlags } from '../arguments/flags.js'
import { parsePath, parseSize } from '../arguments/parsers.js'
import { CommandError } from '../failure.js'
import { bareOpener } from '../files/bare.js'
import { keyspaceOf } from '../files/keyspace.js'
import { withFile } from '../files/open.js'
import { type ByteStore, STORE_OR_VOLUME } from '../files/view.js'
import { describeCheckpoints, describeRange } from '../output/describe.js'
import { report, table } from '../output/print.js'
import { addAdminOption, type AdminFlags, asAdmin } from '../secrets/admin.js'
import { readNewSecret, type SecretSource } from '../secrets/sources.js'

type Flags = StoreFlags & AdminFlags
type SetFlags = Flags & { access?: Access; versioned?: 'yes' | 'no'; offset?: number; length?: number }

const NEW_ADMIN: SecretSource = { flag: '--new-admin-key-file', variable: 'PAGESEAL_NEW_ADMIN_PASSPHRASE' }

export function addRules(program: Command): void {
  const group = program.command('rules').description('Protect collections, ranges and history')
  defineCommand(group, {
    name: 'list',
    summary: 'Show the rules, the checkpoint policy, and whether there is an admin secret',
    examples: ['pageseal rules list app.pgs'],
    ...ON_A_STORE_OR_VOLUME,
  }).action(list)

  const set = defineCommand(group, {
    name: 'set',
    summary: 'Set the rules of a collection, or of a range of a volume',
    examples: [
      'pageseal rules set app.pgs --collection audit --access append-only',
      'pageseal rules set app.pgs --collection cache --versioned no',
      'pageseal rules set disk.pgs --offset 0 --length 1M --access read-only',
    ],
    ...ON_A_STORE_OR_VOLUME,
  })
    .addOption(new Option('--access <access>', 'what may change').choices(['writable', 'append-only', 'read-only']))
    .addOption(new Option('--versioned <answer>', 'whether snapshots hold the collection').choices(['yes', 'no']))
    .addOption(collectionOption())
    .option('--offset <size>', "where a volume's range starts (default: 0)", parseSize)
    .option('--length <size>', 'its length (default: to the end)', parseSize)
  addAdminOption(set).action(setRules)

  const admin = defineCommand(group, {
    name: 'admin',
    summary: 'Set, change or remove the admin secret',
    details: 'Lifting a rule, changing checkpoints, and reverting or deleting a snapshot then need it.',
    examples: ['pageseal rules admin app.pgs', 'pageseal rules admin app.pgs --remove'],
    ...ON_A_STORE_OR_VOLUME,
  })
    .option(`${NEW_ADMIN.flag} <path>`, `the new secret (default: ${NEW_ADMIN.variable}, else a prompt)`, parsePath)
    .addOption(new Option('--remove', 'do without one from now on').conflicts('newAdminKeyFile'))
  addAdminOption(admin).action(setAdmin)
}

async function list(path: string, flags: Flags): Promise<void> {
  const openers = { store: bareOpener('store'), volume: bareOpener('volume') }
  const policy = await withFile(path, openers, { ...flags, readOnly: true }, (file) => file.policy())
  const { checkpoints, collections = [], ranges = [] } = policy
  const admin = policy.admin !== undefined
  const rows = [
    ['admin secret', admin ? 'set' : 'none'],
    ['checkpoints', describeCheckpoints(checkpoints)],
    ...collections.map(({ name, access, versioned }) => [
      name === null ? "the store's own keys" : `collection ${quote(name)}`,
      versioned ? access : `${access}, unversioned`,
    ]),
    ...ranges.map((range) => [describeRange(range), 'read-only']),
  ]
  await report(flags, { file: path, admin, checkpoints: checkpoints ?? null, collections, ranges }, table(rows))
}

async function setRules(path: string, flags: SetFlags): Promise<void> {
  if ((flags.access ?? flags.versioned) === undefined) throw new CommandError('USAGE', 'Give --access or --versioned')
  await withFile(path, STORE_OR_VOLUME, flags, (file) => {
    return asAdmin(flags, (admin) =>
      file instanceof Volume ? setRange(file, flags, admin) : setCollection(file, flags, admin),
    )
  })
  await report(flags, { file: path }, ['The rule is set'])
}

function setCollection(store: ByteStore, flags: SetFlags, admin: AdminOptions): void {
  const { collection, access, versioned, offset, length } = flags
  if ((offset ?? length) !== undefined) throw new CommandError('USAGE', '--offset and --length are for volumes')
  keyspaceOf(store, collection).setRules({ access, versioned: versioned && versioned === 'yes' }, admin)
}

function setRange(volume: Volume, flags: SetFlags, admin: AdminOptions): void {
  const { collection, access, versioned, offset = 0, length = Math.max(0, volume.size - offset) } = flags
  if ((collection ?? versioned) !== undefined || access === 'append-only') {
    throw new CommandError('USAGE', 'A volume has no collections, and a range of it is writable or read-only')
  }
  if (offset + length > volume.size) {
    throw new CommandError('OUT_OF_RANGE', `The range passes the end of the volume, which has ${volume.size} bytes`)
  }
  if (access === 'read-only') volume.protect(offset, length)
  else volume.unprotect(offset, length, admin)
}

async function setAdmin(path: string, flags: Flags & { newAdminKeyFile?: string; remove?: boolean }): Promise<void> {
  await withFile(path, STORE_OR_VOLUME, flags, async ({ snapshots }) => {
    const secret = flags.remove
      ? undefined
      : await readNewSecret(path, flags.newAdminKeyFile, NEW_ADMIN, 'admin passphrase')
    try {
      await asAdmin(flags, (admin) => snapshots.setAdminSecret(secret && secretValue(secret), admin))
    } finally {
      if (secret !== undefined) wipeSecret(secret)
    }
  })
  await report(flags, { file: path, admin: !flags.remove }, [`The admin secret is ${flags.remove ? 'removed' : 'set'}`])
}
