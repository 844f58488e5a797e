// Pageseal's write buffers grow until a merge ends, and then drop. From one drop to the next is a cycle, which holds
// commits and merging in their lasting proportion.

/** Calls `write` until the buffers drop. Returns the most pages that they held. `pages` tells how many they hold. */
export async function finishCycle(pages, write) {
  for (let peak = await pages(); ;) {
    await write()
    const now = await pages()
    if (now < peak) return peak
    peak = now
  }
}

/** Calls `write` until the store's buffers are nearly as large as they get, which is just before a merge ends. */
export async function fillBuffers(store, write) {
  const pages = () => store.stats().dirtyPages
  let peak = await finishCycle(pages, write)
  for (let last = pages(); last < 0.95 * peak; last = pages()) {
    await write()
    if (pages() < last) peak = last
  }
}

/** Makes each `put` a commit of its own. They share a sync, so they fill the log as durable puts do, but sooner. */
export function commitEach(store, count, put) {
  return Promise.all(Array.from({ length: count }, () => store.transactionAsync(put)))
}
