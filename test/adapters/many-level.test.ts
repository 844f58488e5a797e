import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { expect, onTestFinished, test } from 'vitest'
import { openStore } from '../../src/index.js'
import { CHEAP, temporaryPath } from '../support/region.js'

const example = (name) => fileURLToPath(new URL(`../../examples/many-level/${name}.js`, import.meta.url))

test('several processes share a store through the host, and their writes outlive its sudden death', async () => {
  const [path, passphrase] = [temporaryPath(), 'a passphrase']
  await (await openStore(path, { passphrase, kdf: CHEAP })).close()
  const host = spawn(process.execPath, [example('host'), path], {
    env: { ...process.env, PAGESEAL_PASSPHRASE: passphrase },
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  onTestFinished(() => void host.kill('SIGKILL'))
  const port = String((await once(host.stdout, 'data'))[0]).trim()
  const guest = (...words) => promisify(execFile)(process.execPath, [example('guest'), port, ...words])

  await Promise.all(['a', 'b', 'c'].map((key) => guest('put', key, `from ${key}`)))
  expect((await guest('get', 'b')).stdout).toBe('from b\n')
  expect((await guest('list')).stdout).toBe('a\tfrom a\nb\tfrom b\nc\tfrom c\n')
  await expect(guest('get', 'd')).rejects.toMatchObject({ stderr: 'LEVEL_NOT_FOUND\n' })

  host.kill('SIGKILL')
  await once(host, 'exit')
  const store = await openStore(path, { passphrase, valueEncoding: 'utf8' })
  onTestFinished(() => store.close())
  expect(Object.fromEntries(store.range())).toEqual({ a: 'from a', b: 'from b', c: 'from c' })
})
