import { spawnSync } from 'node:child_process'
import { expect } from 'vitest'

/** Runs the real cryptsetup in a test's folder. `attempt` may fail; `cryptsetup` must succeed, and gives its output. */
export function cryptsetupIn(folder) {
  function attempt(command) {
    const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin`, LC_ALL: 'C' }
    const result = spawnSync('cryptsetup', ['-q', ...command.split(' ')], { cwd: folder(), env, encoding: 'utf8' })
    if (result.error) throw result.error
    return result
  }

  function cryptsetup(command) {
    const { status, stdout, stderr } = attempt(command)
    expect(status, `${command}: ${stderr}`).toBe(0)
    return stdout
  }

  return { attempt, cryptsetup }
}
