// One act: writers are killed while they commit to a store, and it is compared with what they had acknowledged.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { openStore } from 'pageseal'
import { account, ACCOUNTS, RECEIPT_MARK, receiptKey, transfer } from './ledger.js'
import { runAndKill } from './writers.js'

const KILLS = 3
const WRITER = new URL('store-writer.js', import.meta.url)

/** Returns what went wrong, which should be nothing. */
export async function storeAct({ folder, medium }) {
  console.log('\n== Store: every acknowledged commit survives, whole ==\n')
  console.log('  A child process commits transfers. Each changes two balances, a receipt and a counter.\n')
  const [path, acknowledgements] = [join(folder, 'store.pgs'), join(folder, 'acknowledged')]
  const key = randomBytes(32)
  const failures = new Set()
  for (let kill = 1; kill <= KILLS; kill++) {
    await runAndKill(WRITER, { path, key, medium, acknowledgements })
    const acknowledged = Number(fs.readFileSync(acknowledgements, 'utf8').trim().split('\n').at(-1))
    const leaked = fs.readFileSync(path).includes(RECEIPT_MARK)

    const store = await openStore(path, { key, medium })
    const found = store.get('transfers') ?? 0
    const whole = holdsExactly(store, found)
    if (!store.recovery.crashed) failures.add('did not notice the crash')
    if (!(await store.verify()).ok) failures.add('has damaged pages')
    await store.close()

    if (found < acknowledged) failures.add('lost a commit')
    if (!whole) failures.add('holds a part of a commit')
    if (leaked) failures.add('leaked plaintext')
    const verdict = `${whole ? 'all whole' : 'NOT WHOLE'}, ${leaked ? 'PLAINTEXT' : 'no plaintext'} in the file`
    console.log(`  SIGKILL ${kill}: ${acknowledged} acknowledged, ${found} found, ${verdict}`)
  }
  console.log('\n  One more may be found than was acknowledged: the kill can fall between a commit and its report.')
  return [...failures].map((failure) => `the store ${failure}`)
}

/** Whether the store is what the first `count` transfers leave, no more and no less. */
function holdsExactly(store, count) {
  const balances = new Array(ACCOUNTS).fill(0)
  let number = 0
  for (const [key, receipt] of store.collection('receipts').range()) {
    if (key !== receiptKey(++number) || !isDeepStrictEqual(receipt, transfer(number))) return false
    balances[receipt.from] -= receipt.amount
    balances[receipt.to] += receipt.amount
  }
  return number === count && balances.every((balance, index) => (store.get(account(index)) ?? 0) === balance)
}
