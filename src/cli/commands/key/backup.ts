// Saves the key header, and puts it back.
import fs from 'node:fs'
import type { Command } from 'commander'
import { quote } from '../../../base/arguments.js'
import { restoreHeader } from '../../../file/restore-header.js'
import { defineCommand } from '../../arguments/define.js'
import { parsePath } from '../../arguments/parsers.js'
import { CommandError } from '../../failure.js'
import { ANY_FILE, withFile, withSecret } from '../../files/open.js'
import { type JsonFlag, report } from '../../output/print.js'
import type { SecretFlags } from '../../secrets/sources.js'
import { chooseDestination } from '../../streams/destination.js'
import { isSameFile, namesTerminal, readSmallFile } from '../../streams/input.js'

type Flags = JsonFlag & SecretFlags

/** Twice the header that cryptsetup makes by default. Ours are at most about 4 MiB. */
const MAX_BACKUP_BYTES = 32 * 1024 * 1024

export function addKeyBackup(key: Command): void {
  defineCommand(key, {
    name: 'backup',
    summary: 'Save the key header to a new file',
    details: "Until the volume key is rotated, the backup opens the data with today's secrets, even removed ones.",
    examples: ['pageseal key backup notes.pgs notes.header'],
    file: 'a Pageseal file',
    secret: true,
  })
    .argument('<backup>', 'a new file, made with mode 0600, or - for standard output', parsePath)
    .action(backUp)
}

export function addKeyRestore(key: Command): void {
  defineCommand(key, {
    name: 'restore',
    summary: 'Replace all keyslots by those of a backup',
    details:
      'Give a secret that opens the backup. Nothing is written unless the backup holds the key that the data is under.',
    examples: ['pageseal key restore notes.pgs notes.header'],
    file: 'a Pageseal file, whose header may be destroyed',
    secret: true,
  })
    .argument('<backup>', 'what "key backup" saved', parsePath)
    .action(restore)
}

async function backUp(path: string, backup: string, flags: Flags): Promise<void> {
  const destination = chooseDestination(backup, [path, flags.keyFile])
  if (destination.isTerminal) throw new CommandError('USAGE', 'A header backup is binary; send it to a file or a pipe')
  const bytes = await withFile(path, ANY_FILE, { ...flags, readOnly: true }, ({ keys }) => keys.backupHeader())
  await destination.fill((write) => write(bytes))
  if (destination.path === undefined) return
  await report(flags, { file: path, backup }, [`Saved the key header to ${quote(backup)}`])
}

async function restore(path: string, backup: string, flags: Flags): Promise<void> {
  if (fs.existsSync(path) && isSameFile(fs.statSync(path, { bigint: true }), backup)) {
    throw new CommandError('USAGE', `The backup is ${quote(path)} itself; give the file that "key backup" made`)
  }
  if (namesTerminal(backup)) throw new CommandError('USAGE', 'A header backup is binary; give it as a file or a pipe')
  const bytes = await readSmallFile(backup, 'header backup', MAX_BACKUP_BYTES)
  await withSecret(backup, flags, (secret) => restoreHeader(path, bytes, secret))
  await report(flags, { file: path, backup }, [`Restored the keyslots of ${quote(path)} from ${quote(backup)}`])
}
