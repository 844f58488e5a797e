import { once } from 'node:events'
import { request } from 'node:http'
import { json } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { expect, test, vi } from 'vitest'
import { openStore } from '../../src/index.js'
import { CHEAP, PASSPHRASE, workspace } from '../cli/support.js'

const EXAMPLE = fileURLToPath(new URL('../../examples/sessions-and-jobs.js', import.meta.url))
const until = (check) => vi.waitFor(check, { timeout: 60_000, interval: 20 })

/** Starts the cluster on a new file, and waits for both workers. They exit when their primary is killed. */
async function start(settings) {
  const w = workspace()
  const open = (options) => openStore(w.path('app.pgs'), { passphrase: PASSPHRASE, keyEncoding: 'tuple', ...options })
  await (await open({ kdf: CHEAP })).close()
  const env = { APP_FILE: undefined, APP_PASSPHRASE: PASSPHRASE, ...settings }
  const { child, done, output } = w.launch(process.execPath, [EXAMPLE], { env })
  const ready = (count) => until(() => expect(output().match(/is ready/g)).toHaveLength(count))
  await ready(2)
  const [url] = output().match(/http:\/\/127\.0\.0\.1:\d+/)
  return {
    w,
    open,
    output,
    ready,
    /** Each call has a connection of its own, so the workers answer in turn. */
    async call(line, token = '') {
      const [method, path] = line.split(' ')
      const headers = { authorization: `Bearer ${token}` }
      const [response] = await once(request(url + path, { method, headers, agent: false }).end(), 'response')
      return { status: response.statusCode, ...(await json(response)) }
    },
    async stop() {
      child.kill('SIGKILL')
      expect((await done).stderr).toBe('')
    },
  }
}

test("every worker knows a session, and a logout ends all of that user's and no others", async () => {
  const { w, call, stop } = await start({})
  const tokens = []
  for (const user of ['ada', 'ada', 'adam']) tokens.push((await call(`POST /login/${user}`)).token)
  const [first, second, other] = tokens
  for (const token of [first, first, second, second]) {
    expect(await call('GET /me', token)).toEqual({ status: 200, user: 'ada', sessions: 2 })
  }
  await call('POST /logout', first)
  for (const token of [first, second, 'made up']) expect((await call('GET /me', token)).status).toBe(401)
  expect(await call('GET /me', other)).toEqual({ status: 200, user: 'adam', sessions: 1 })
  expect(await call('GET /me', (await call('POST /login/ada')).token)).toMatchObject({ sessions: 1 })
  expect((await call('POST /jobs/soon', other)).status).toBe(404)
  await stop()
  expect(w.bytes('app.pgs').includes(other)).toBe(false)
})

test('a session expires, and so does its entry in the index', async () => {
  const { call, open, stop } = await start({ SESSION_MS: '100' })
  const { token } = await call('POST /login/ada')
  expect(token).toHaveLength(36)
  await until(async () => expect((await call('GET /me', token)).status).toBe(401))
  const store = await open({ shared: true, readOnly: true })
  await until(() => expect(store.collection('sessions by user').count()).toBe(0))
  await store.close()
  await stop()
})

test('when a worker is killed in the middle of a job, every job is still recorded exactly once', async () => {
  const { call, open, output, ready, stop } = await start({ LEASE_MS: '3000' })
  const { token } = await call('POST /login/ada')
  const ids = []
  for (let count = 0; count < 20; count++) ids.push((await call('POST /jobs/20', token)).id)

  // A busy machine may let a job end before the signal comes. Then another is tried.
  const reader = await open({ shared: true, readOnly: true })
  const jobs = reader.collection('jobs')
  let interrupted
  for (let workers = 3; interrupted === undefined; workers++) {
    const { id } = await call('POST /jobs/1000', token)
    ids.push(id)
    const pid = await until(() => Number(output().match(new RegExp(`Worker (\\d+) runs job ${id}\n`))[1]))
    process.kill(pid, 'SIGKILL')
    await ready(workers)
    const [, job] = Array.from(jobs.range()).find(([, job]) => job.id === id)
    const isDone = Array.from(jobs.rangeKeys({ prefix: ['done'] })).some((key) => key[2] === id)
    if (!isDone || job.attempts > 1) interrupted = id
  }
  await reader.close()
  for (let count = 0; count < 20; count++) ids.push((await call('POST /jobs/0', token)).id)
  await until(async () => expect(await call('GET /jobs', token)).toEqual({ status: 200, due: 0, done: ids.length }))
  await stop()

  const store = await open({})
  const done = Array.from(store.collection('jobs').range({ prefix: ['done'] }), ([, job]) => job)
  expect(done.map(({ id }) => id).sort((one, other) => one - other)).toEqual(ids)
  expect(done.find(({ id }) => id === interrupted).attempts).toBeGreaterThan(1)
  expect((await store.verify()).ok).toBe(true)
  await store.close()
})
