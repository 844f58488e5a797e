import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'

declare const opaque: unique symbol
export type Mapping = { readonly [opaque]: 'mapping' }
export type CipherContext = { readonly [opaque]: 'cipher' }
/** The addon takes numbers for booleans. */
type Flag = 0 | 1

/** How a mapping relates to its file: `MAP_SHARED`, the same with `MAP_SYNC`, or `MAP_PRIVATE`. */
export const Sharing = { shared: 0, synchronous: 1, private: 2 } as const
export type Sharing = (typeof Sharing)[keyof typeof Sharing]

type Copy = (source: Uint8Array, sourceStart: number, target: Uint8Array, targetStart: number, length: number) => void

type GcmPages = (
  context: CipherContext,
  page: number,
  counter: number,
  count: number,
  plain: Uint8Array,
  plainStart: number,
  records: Uint8Array,
  recordStart: number,
) => number

type XtsSectors = (
  context: CipherContext,
  tweak: number,
  sectorBytes: number,
  length: number,
  input: Uint8Array,
  inputStart: number,
  output: Uint8Array,
  outputStart: number,
) => void

export interface CacheControl {
  stream: Copy
  flush(bytes: Uint8Array, start: number, length: number): void
  fence(): void
}

export interface OpenSsl {
  create(xts: Flag, key: Uint8Array): CipherContext
  destroy(context: CipherContext): void
  gcm(
    context: CipherContext,
    seal: Flag,
    nonce: Uint8Array,
    associated: Uint8Array,
    input: Uint8Array,
    output: Uint8Array,
    tag: Uint8Array,
  ): Flag
  sealPages: GcmPages
  openPages: GcmPages
  xtsEncrypt: XtsSectors
  xtsDecrypt: XtsSectors
}

/** The functions of `native/`. A number returned from a system call is its errno, zero for success. */
export interface Addon {
  /** `faulted[0]` becomes 1 when an access to the mapping raises SIGBUS. */
  map(
    fd: number,
    offset: number,
    length: number,
    writable: Flag,
    sharing: Sharing,
    faulted: Uint8Array,
  ): Mapping | number
  /** Every buffer over the mapping must be detached first. */
  unmap(mapping: Mapping): void
  /** A buffer over the start of a mapping, or undefined where the host refuses external buffers. */
  expose(mapping: Mapping, length: number): ArrayBuffer | undefined
  /** A detachable buffer over part of an array, which must outlive it. Undefined as for `expose`. */
  alias(bytes: Uint8Array, start: number, length: number): ArrayBuffer | undefined
  detach(buffer: ArrayBuffer): void
  /** Asks for huge pages and no core dumps. Returns the distance to the first 4096-byte boundary. */
  adviseFrames(bytes: Uint8Array): number
  /** Gives the system the memory of an array whose contents are no longer needed. */
  discardMemory(bytes: Uint8Array): void
  lock(fd: number, exclusive: Flag): number
  unlock(fd: number): number
  /** Flags are locks on single bytes: see scm/flags/range-flags.ts. */
  raiseFlag(fd: number, flag: number): number
  /** A `count` of zero means all from `first` on. */
  lowerFlags(fd: number, first: number, count: number): number
  /** Any one of these that another open file has raised. -1 if none, and -2 if some other lock hides them. */
  findFlag(fd: number, first: number, count: number): number
  /** The file's length in bytes, or -1. It moves the file's position, which no read or write of ours uses. */
  fileLength(fd: number): number
  /** How many names the file has, or -1. */
  linkCount(fd: number): number
  /** Has the system begin to write the file's dirty pages, where it can. An error shows in the next sync. */
  startWriteBack(fd: number): void
  syncFileSystem(fd: number): number
  /** Puts the addon's SIGBUS handler back in front of one that has replaced it. `map` does so too. */
  catchBusErrors(): void
  reserve(fd: number, offset: number, length: number): number
  copy: Copy
  prefetch(bytes: Uint8Array, start: number, length: number): void
  /** On x86-64 only. */
  cache?: CacheControl
  /** Only where the host exports OpenSSL. */
  cipher?: OpenSsl
}

function load(): Addon | undefined {
  try {
    const find = createRequire(import.meta.url)('node-gyp-build') as (folder: string) => Addon
    const found = find(fileURLToPath(new URL('../../native', import.meta.url)))
    // Once a bundler has moved this file, the relative path may lead to some other package's addon.
    return typeof found.adviseFrames === 'function' ? found : undefined
  } catch {
    return undefined
  }
}

/** Undefined when it is missing or does not load; everything but `pmem` then runs on Node's own modules. */
export const addon: Addon | undefined = load()

/** False in Electron, whose V8 sandbox refuses memory that it did not allocate. */
export const externalBuffersWork: boolean = addon?.alias(new Uint8Array(1), 0, 1) !== undefined
