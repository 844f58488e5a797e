// The `key` group, with the commands that list and change keyslots.
import { Argument, type Command } from 'commander'
import { quote } from '../../../base/arguments.js'
import { hasCode, PagesealError } from '../../../base/errors.js'
import { type KeyslotPriority, listKeyslots, PRIORITIES } from '../../../luks/keyslots/list.js'
import { unlock } from '../../../luks/keyslots/unlock.js'
import { type Secret, wipeSecret } from '../../../luks/secrets/secret.js'
import { defineCommand } from '../../arguments/define.js'
import { parseCount, parsePath } from '../../arguments/parsers.js'
import { ANY_FILE, withFile } from '../../files/open.js'
import { withSurvey } from '../../files/survey.js'
import { onInterrupt } from '../../interrupt.js'
import { keyslotTable } from '../../output/describe.js'
import { type JsonFlag, report, warn } from '../../output/print.js'
import { addKdfOptions, type KdfFlags, kdfOf } from '../../secrets/kdf-flags.js'
import { NEW, readNewSecret, type SecretFlags } from '../../secrets/sources.js'
import { addKeyBackup, addKeyRestore } from './backup.js'
import { addKeyRotate } from './rotate.js'

type Flags = JsonFlag & SecretFlags

const ON_A_FILE = { file: 'a Pageseal file', secret: true }
const KEYSLOT_HELP = 'the number that "key list" shows'

export function addKey(program: Command): void {
  const key = program.command('key').description('Manage passphrases, keys and the volume key')
  defineCommand(key, {
    name: 'list',
    summary: 'List the keyslots',
    details: 'It needs no secret, so the list is not authenticated.',
    examples: ['pageseal key list notes.pgs'],
    file: 'a Pageseal file, or a LUKS2 image or header',
    secret: false,
  }).action(list)

  addNewSecret(key, 'add', 'Add a passphrase or key')
  addNewSecret(key, 'change', 'Replace the secret that you open the file with')

  defineCommand(key, {
    name: 'remove',
    summary: 'Remove a keyslot and overwrite it',
    details: 'Give the secret of a keyslot that stays, so that you cannot lock yourself out.',
    examples: ['pageseal key remove notes.pgs 1'],
    ...ON_A_FILE,
  })
    .argument('<slot>', KEYSLOT_HELP, parseCount)
    .action(remove)

  defineCommand(key, {
    name: 'priority',
    summary: 'Set the order in which keyslots are tried',
    details: 'A keyslot set to ignore does not open the file, so that takes the secret of another one.',
    examples: ['pageseal key priority notes.pgs 1 prefer'],
    ...ON_A_FILE,
  })
    .argument('<slot>', KEYSLOT_HELP, parseCount)
    .addArgument(new Argument('<priority>', 'its new priority').choices(PRIORITIES))
    .action(setPriority)

  addKeyRotate(key)
  addKeyBackup(key)
  addKeyRestore(key)
}

async function list(path: string, flags: JsonFlag): Promise<void> {
  const keyslots = await withSurvey(path, ({ device, header }) => listKeyslots(device, header))
  await report(flags, { file: path, authenticated: false, keyslots }, keyslotTable(keyslots))
}

function addNewSecret(key: Command, name: 'add' | 'change', summary: string): void {
  const help = `the new secret is the exact bytes of this file (default: ${NEW.variable}, else a prompt)`
  const command = defineCommand(key, {
    name,
    summary,
    details: 'The data is not touched. A key file of exactly 32 bytes is taken for a random key.',
    examples: [`pageseal key ${name} notes.pgs`, `pageseal key ${name} notes.pgs --key-file old ${NEW.flag} new`],
    ...ON_A_FILE,
  }).option(`${NEW.flag} <path>`, help, parsePath)
  addKdfOptions(command).action(async (path: string, flags: Flags & KdfFlags & { newKeyFile?: string }) => {
    const kdf = kdfOf(flags)
    const outcome = (slot: number): string => `${name === 'add' ? 'Added' : 'Changed'} keyslot ${slot}`
    const slot = await withFile(path, ANY_FILE, flags, async ({ keys }) => {
      const secret = await readNewSecret(path, flags.newKeyFile, NEW)
      const change = keys[name]({ ...secret, kdf }).finally(() => wipeSecret(secret))
      // A change that has begun runs to its end, and the user has to know which secret works now.
      const tell = async (): Promise<void> => warn(`${outcome(await change)} before stopping`)
      return onInterrupt(tell, () => change)
    })
    await report(flags, { file: path, slot }, [outcome(slot)])
  })
}

async function remove(path: string, slot: number, flags: Flags): Promise<void> {
  await withFile(path, ANY_FILE, flags, async ({ keys }, secret) => {
    await checkOpensWithout(path, slot, secret)
    await keys.remove(slot)
  })
  await report(flags, { file: path, slot }, [`Removed keyslot ${slot}`])
}

async function setPriority(path: string, slot: number, priority: KeyslotPriority, flags: Flags): Promise<void> {
  await withFile(path, ANY_FILE, flags, async ({ keys }, secret) => {
    if (priority === 'ignore') await checkOpensWithout(path, slot, secret)
    await keys.setPriority(slot, priority)
  })
  await report(flags, { file: path, slot, priority }, [`Keyslot ${slot} now has the priority ${priority}`])
}

/** Refuses unless `secret` opens another keyslot. The library keeps one, but nobody may have that one's secret. */
function checkOpensWithout(path: string, lostKeyslot: number, secret: Secret): Promise<void> {
  return withSurvey(path, async ({ device, header }) => {
    const others = listKeyslots(device, header).filter(
      ({ slot, priority }) => slot !== lostKeyslot && priority !== 'ignore',
    )
    // The library refuses the last keyslot in its own words.
    if (others.length === 0) return
    for (const { slot } of others) {
      try {
        const { volumeKey } = await unlock(device, header, secret, undefined, slot)
        volumeKey.fill(0)
        return
      } catch (error) {
        if (!(['WRONG_KEY', 'CORRUPT', 'UNSUPPORTED'] as const).some((code) => hasCode(error, code))) throw error
      }
    }
    const advice = 'Give the secret of another keyslot, to show that you keep a way in'
    throw new PagesealError('PROTECTED', `This secret opens only keyslot ${lostKeyslot} of ${quote(path)}. ${advice}`)
  })
}
