// The admin secret, which guards history and rules. It is asked for only when the file wants it.
import type { Command } from 'commander'
import { hasCode, PagesealError } from '../../base/errors.js'
import type { AdminOptions } from '../../history/rules.js'
import { secretValue, wipeSecret } from '../../luks/secrets/secret.js'
import { parsePath } from '../arguments/parsers.js'
import { hasTerminal } from './prompt.js'
import { readSecretFrom, type SecretSource } from './sources.js'

export interface AdminFlags {
  adminKeyFile?: string
}

const ADMIN: SecretSource = { flag: '--admin-key-file', variable: 'PAGESEAL_ADMIN_PASSPHRASE' }

export function addAdminOption(command: Command): Command {
  const help = `the admin secret, if the file has one (default: ${ADMIN.variable}, else a prompt)`
  return command.option(`${ADMIN.flag} <path>`, help, parsePath)
}

/** A refusal for want of the secret changes nothing, so `change` can be tried without it first. */
export async function asAdmin({ adminKeyFile }: AdminFlags, change: (options: AdminOptions) => void): Promise<void> {
  try {
    return change({})
  } catch (error) {
    if (!hasCode(error, 'PROTECTED') || !error.message.endsWith('give the admin secret')) throw error
    if ((adminKeyFile ?? process.env[ADMIN.variable]) === undefined && !hasTerminal()) {
      throw new PagesealError('PROTECTED', `${error.message} by ${ADMIN.flag} or ${ADMIN.variable}`)
    }
  }
  const secret = await readSecretFrom(ADMIN, adminKeyFile, 'Admin passphrase: ')
  try {
    change({ admin: secretValue(secret) })
  } finally {
    wipeSecret(secret)
  }
}
