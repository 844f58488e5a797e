import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { onTestFinished } from 'vitest'
import { openRegion, openStore } from '../../src/index.js'

export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
export const PASSPHRASE = 'correct horse'
export const CHEAP = { type: 'pbkdf2', iterations: 1000 } as const
export const CHEAP_FLAGS = '--kdf pbkdf2 --kdf-iterations 1000'
export const MARKER = 'attack at dawn, by the north gate'

const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('PAGESEAL_')))

/** A folder of the test's own, and ways to run things in it. */
export function workspace() {
  const folder = fs.mkdtempSync(join(tmpdir(), 'pageseal-cli-'))
  onTestFinished(() => fs.rmSync(folder, { recursive: true, force: true }))
  const path = (name) => join(folder, name)

  function launch(command, args, { env = {}, stdio = 'pipe' } = {}) {
    // Detached, so that it has no terminal to prompt on.
    const child = spawn(command, args, {
      cwd: folder,
      detached: true,
      stdio,
      env: { ...inherited, PAGESEAL_PASSPHRASE: PASSPHRASE, ...env },
    })
    onTestFinished(() => void child.kill('SIGKILL'))
    const [out, err]: Buffer[][] = [[], []]
    child.stdout?.on('data', (chunk) => out.push(chunk))
    child.stderr?.on('data', (chunk) => err.push(chunk))
    child.stdin?.on('error', () => {})
    const done = once(child, 'close').then(([status, signal]) => {
      const bytes = Buffer.concat(out)
      return { status, signal, bytes, stdout: bytes.toString(), stderr: Buffer.concat(err).toString() }
    })
    return { child, done, output: () => Buffer.concat(out).toString() }
  }
  const start = (line, options?) => launch(process.execPath, [MAIN, ...line.split(' ')], options)

  return {
    folder,
    path,
    launch,
    start,
    run(line, options = {}) {
      const { child, done } = start(line, options)
      child.stdin?.end(options.input)
      return done
    },
    bytes: (name) => fs.readFileSync(path(name)),
    put: (name, data) => fs.writeFileSync(path(name), data),
    mode: (name) => fs.statSync(path(name)).mode & 0o777,
    open: (name, options = {}) => openRegion(path(name), { passphrase: PASSPHRASE, kdf: CHEAP, ...options }),
    /** A closed region that starts with the marker. */
    async region(name, options = {}) {
      const region = await openRegion(path(name), { passphrase: PASSPHRASE, kdf: CHEAP, size: 65536, ...options })
      region.write(0, Buffer.from(MARKER))
      await region.close()
    },
    /** What a secret finds at the start of a region, or the code of its refusal. */
    async peek(name, passphrase = PASSPHRASE, length = MARKER.length) {
      try {
        const region = await openRegion(path(name), { passphrase, readOnly: true })
        const text = region.read(0, length).toString()
        await region.close()
        return text
      } catch (error) {
        return error.code
      }
    },
  }
}

/** A workspace whose commands take the random key in its file `key`. */
export function keyedWorkspace() {
  const w = workspace()
  const key = Buffer.concat([Buffer.of(0xff), randomBytes(31)])
  w.put('key', key)
  const run = (line, options?) => w.run(`${line} --key-file key`, options)
  return {
    ...w,
    key,
    run,
    start: (line) => w.start(`${line} --key-file key`),
    /** The output of a command that has to succeed. */
    async ok(line, options?) {
      const { status, stdout, stderr } = await run(line, options)
      if (status !== 0) throw new Error(`${line}: exit ${status}, ${stderr}`)
      return stdout
    },
    async store(name, work, options = {}) {
      const store = await openStore(w.path(name), { key, ...options })
      try {
        return await work(store)
      } finally {
        await store.close()
      }
    },
  }
}
