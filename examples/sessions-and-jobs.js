// An HTTP session store and a job queue in one file, shared by the workers of a cluster. Any of them may be killed.
//
//   export APP_FILE=app.pgs; read -rs APP_PASSPHRASE; export APP_PASSPHRASE
//   node examples/sessions-and-jobs.js        # prints its URL
//
//   POST /login/USER    gives a token; it asks for no password, so the server listens on loopback only
//   With "Authorization: Bearer TOKEN":
//   GET /me             the user, and how many sessions they have
//   POST /logout        ends all of the user's sessions
//   POST /jobs/MS       queues a job that takes so many milliseconds
//   GET /jobs           counts the jobs
import cluster from 'node:cluster'
import { randomUUID } from 'node:crypto'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { openStore } from 'pageseal'

const { APP_FILE = 'app.pgs', APP_PASSPHRASE, SESSION_MS = 3_600_000, LEASE_MS = 30_000 } = process.env
const WORKERS = 2

const open = () => openStore(APP_FILE, { passphrase: APP_PASSPHRASE, shared: true, keyEncoding: 'tuple' })

function sessionsIn(store) {
  const users = store.collection('sessions') // token: user
  const byUser = store.collection('sessions by user') // [user, token]
  return {
    userOf: (token) => users.get(token),
    count: (user) => byUser.count({ prefix: [user] }),
    /** No crash can leave the sessions and their index at odds, and both entries expire by themselves. */
    start: (user) =>
      store.transactionAsync(() => {
        const token = randomUUID()
        users.put(token, user, { ttlMs: Number(SESSION_MS) })
        byUser.put([user, token], true, { ttlMs: Number(SESSION_MS) })
        return token
      }),
    endAll: (user) =>
      store.transactionAsync(() => {
        for (const [, token] of byUser.rangeKeys({ prefix: [user] })) users.delete(token)
        byUser.clear({ prefix: [user] })
      }),
  }
}

function queueIn(store) {
  const jobs = store.collection('jobs') // ['due', time, id] or ['done', time, id]
  const first = () => Array.from(jobs.range({ prefix: ['due'], limit: 1 }))[0]

  /** Makes the first job due again later. So if this worker dies, another one takes the job then. */
  function lease() {
    const [key, job] = first() ?? []
    if (key === undefined || key[1] > Date.now()) return undefined
    const leased = { key: ['due', Date.now() + Number(LEASE_MS), job.id], job: { ...job, attempts: job.attempts + 1 } }
    jobs.delete(key)
    jobs.put(leased.key, leased.job)
    return leased
  }

  /** The work may run twice, but only the holder of the latest lease records it. */
  function finish({ key, job }) {
    if (jobs.delete(key)) jobs.put(['done', Date.now(), job.id], job)
  }

  async function work() {
    let wake = () => {}
    jobs.watch({ prefix: ['due'] }, () => wake())
    for (;;) {
      const waitMs = (first()?.[0][1] ?? Infinity) - Date.now()
      if (waitMs > 0) {
        await new Promise((resolve) => {
          const timer = waitMs === Infinity ? undefined : setTimeout(resolve, waitMs)
          wake = () => resolve(clearTimeout(timer))
        })
        continue
      }
      const leased = await store.transactionAsync(lease)
      if (leased === undefined) continue
      console.log(`Worker ${process.pid} runs job ${leased.job.id}`)
      await sleep(leased.job.ms) // Real work goes here, outside any transaction.
      await store.transactionAsync(() => finish(leased))
    }
  }

  return {
    work,
    add: (user, ms) =>
      store.transactionAsync(() => {
        const id = (store.get('last job') ?? 0) + 1
        store.put('last job', id)
        jobs.put(['due', Date.now(), id], { id, user, ms, attempts: 0 })
        return id
      }),
    /** In a transaction, both counts are of the same moment. */
    count: () =>
      store.transactionAsync(() => ({ due: jobs.count({ prefix: ['due'] }), done: jobs.count({ prefix: ['done'] }) })),
  }
}

async function answer({ method, url, headers }, sessions, queue) {
  const [, path, argument] = url.split('/')
  const route = `${method} /${path}`
  if (route === 'POST /login' && argument) return [200, { token: await sessions.start(argument) }]
  const user = sessions.userOf(headers.authorization?.replace('Bearer ', '') ?? '')
  if (user === undefined) return [401, { error: 'Log in first' }]
  if (route === 'GET /me') return [200, { user, sessions: sessions.count(user) }]
  if (route === 'POST /logout') return [200, await sessions.endAll(user)]
  if (route === 'POST /jobs' && /^\d{1,4}$/.test(argument))
    return [202, { id: await queue.add(user, Number(argument)) }]
  if (route === 'GET /jobs') return [200, await queue.count()]
  return [404, { error: 'There is no such route' }]
}

if (cluster.isPrimary) {
  // This makes the file, or fails on a wrong passphrase, before any worker starts.
  await (await open()).close()
  for (let count = 0; count < WORKERS; count++) cluster.fork()
  cluster.once('listening', (_, { port }) => console.log(`Listening on http://127.0.0.1:${port}`))
  cluster.on('listening', (worker) => {
    console.log(`Worker ${worker.process.pid} is ready`)
    worker.once('exit', () => cluster.fork())
  })
} else {
  const store = await open()
  const [sessions, queue] = [sessionsIn(store), queueIn(store)]
  // With port 0 the system picks one, and the workers of a cluster share it.
  createServer(async (request, response) => {
    const [status, body = {}] = await answer(request, sessions, queue).catch((error) => {
      console.error(error)
      return [500, { error: 'The request failed' }]
    })
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body))
  }).listen(0, '127.0.0.1')
  await queue.work()
}
