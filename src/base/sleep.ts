const NEVER_NOTIFIED = new Int32Array(new SharedArrayBuffer(4))

/** Blocks the thread without using the processor. The time may be a fraction of a millisecond. */
export function sleep(ms: number): void {
  Atomics.wait(NEVER_NOTIFIED, 0, 0, ms)
}
