import { createHash, randomBytes } from 'node:crypto'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { workspace } from './support.js'

const DEMO = fileURLToPath(new URL('../../examples/crash-demo/main.js', import.meta.url))

test('the demo brings a file through a kill in both modes, and a store through three', async () => {
  const [w, elsewhere] = [workspace(), workspace()]
  const data = randomBytes(50_000)
  w.put('small', data)
  const demo = (file) => elsewhere.launch(process.execPath, [DEMO, file], { env: { INIT_CWD: w.folder } }).done
  const { status, stdout, stderr } = await demo('small')
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' })
  expect(stdout).toMatch(/Engine +\w+[^]*In-place region[^]*Progress words[^]*Sealed region[^]*Progress words/)
  expect(stdout.split(`${createHash('sha256').update(data).digest('hex')}  match`)).toHaveLength(3)
  const kills = [...stdout.matchAll(/(\d+) acknowledged, (\d+) found, all whole, no plaintext/g)]
  expect(kills).toHaveLength(3)
  for (const [, acknowledged, found] of kills) expect(found - acknowledged).toBeOneOf([0, 1])
  expect(await demo('missing')).toMatchObject({ status: 1, stderr: expect.stringContaining('does not exist') })
})
