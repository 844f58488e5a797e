import fs from 'node:fs'
import { constants } from 'node:os'
import { promisify } from 'node:util'
import { addon } from '../../base/addon.js'
import { checkInteger, quote } from '../../base/arguments.js'
import { equalBytes } from '../../base/bytes.js'
import { PagesealError, systemError } from '../../base/errors.js'
import type { Flags } from '../flags/flags.js'
import { type Address, Device } from './device.js'
import {
  errnoError,
  linkCount,
  lockAmongWriters,
  type OpenFile,
  presentPath,
  syncDescriptor,
  syncFolderOf,
} from './file.js'
import { identityAt } from './identity.js'
import { Witness, WITNESS_BYTES } from './witness.js'

const ZERO_FILL_BYTES = 1024 * 1024

function truncated(): Error {
  return new Error('another program has truncated it')
}

/** An ordinary file, through `node:fs`. A fence is one `fdatasync`, which covers every write. */
export class FileDevice extends Device {
  readonly kind: 'file' | 'pmem' = 'file'
  override readonly isShared: boolean
  protected readonly file: OpenFile
  protected length: number
  protected readonly witness: Witness
  private readonly witnessed: Uint8Array = new Uint8Array(WITNESS_BYTES)
  private overwritten: boolean = false
  /** False on a file system that reports zero links for every file, where removal cannot be detected. */
  private readonly countsLinks: boolean
  /** The syncs under way. The descriptors stay open until they end, or another file could get the same number. */
  private backgroundSyncs: number = 0
  private backgroundFd: number | undefined
  private closed: boolean = false

  constructor(file: OpenFile) {
    super()
    this.file = file
    this.isShared = file.isShared
    const { size, nlink } = fs.fstatSync(file.fd)
    this.length = size
    this.countsLinks = nlink > 0
    this.witness = new Witness(file.fd, (offset, bytes) => this.holds(offset, bytes))
    this.witness.resized(size)
    // Linux reports a failed write only to descriptors that were open by then, and it may be another handle's write.
    if (file.isShared && file.writable) this.backgroundFd = syncDescriptor(file.fd)
  }

  get size(): number {
    return this.length
  }

  /** Throws after `close`, when the descriptor's number may belong to another file. */
  protected get fd(): number {
    if (this.closed) throw new PagesealError('CLOSED', 'The file is closed; open it again')
    return this.file.fd
  }

  loadInto(offset: number, target: Uint8Array, start: number, length: number): void {
    try {
      for (let done = 0; done < length;) {
        const count = fs.readSync(this.fd, target, start + done, Math.min(length - done, 2 ** 30), offset + done)
        if (count === 0) throw truncated()
        done += count
      }
    } catch (error) {
      this.checkNotOverwritten()
      throw this.failed(error, 'read')
    }
  }

  /** Headers are read this way, and must not be taken from a file that was copied over ours. */
  override load(offset: number, length: number): Uint8Array {
    const bytes = super.load(offset, length)
    this.checkNotOverwritten()
    return bytes
  }

  storeFrom(offset: number, source: Uint8Array, start: number, length: number): void {
    this.write(offset, source, start, length)
  }

  protected write(offset: number, source: Uint8Array, start: number, length: number): void {
    this.beforeWrite(offset, length)
    this.writeAll(offset, source, start, length)
    this.witness.afterWrite(offset, source, start, length)
  }

  private writeAll(offset: number, source: Uint8Array, start: number, length: number): void {
    try {
      for (let done = 0; done < length;) {
        done += fs.writeSync(this.fd, source, start + done, Math.min(length - done, 2 ** 30), offset + done)
      }
    } catch (error) {
      throw this.failed(error, 'write')
    }
  }

  protected beforeWrite(offset: number, length: number): void {
    this.check()
    this.witness.beforeWrite(offset, length)
  }

  resize(size: number): void {
    checkInteger(size, 'size', 0)
    this.check()
    try {
      if (size > this.length) this.extend(size)
      else fs.ftruncateSync(this.fd, size)
    } catch (error) {
      throw this.failed(error, 'resize')
    }
    this.length = size
    this.witness.resized(size)
  }

  /** Allocates the blocks now, so that a full disk shows here and not in the middle of an update. */
  private extend(size: number): void {
    try {
      const errno = addon?.reserve(this.fd, this.length, size - this.length) ?? constants.errno.EOPNOTSUPP
      if (errno === 0) return
      if (errno !== constants.errno.EOPNOTSUPP) throw errnoError(errno)
      const zeros = new Uint8Array(Math.min(size - this.length, ZERO_FILL_BYTES))
      for (let offset = this.length; offset < size; offset += zeros.length) {
        this.checkNotOverwritten()
        this.writeAll(offset, zeros, 0, Math.min(zeros.length, size - offset))
      }
    } catch (error) {
      this.checkNotOverwritten()
      fs.ftruncateSync(this.fd, this.length)
      throw error
    }
  }

  protected sync(): void {
    fs.fdatasyncSync(this.fd)
    this.checkLength()
  }

  /**
   * A sync succeeds even if another program has truncated the file, so the length is compared afterwards. Only the
   * thread that opened the file does so, and not if it shares the file, since others do not know what the length should
   * be.
   */
  private checkLength(): void {
    this.checkNotOverwritten()
    if (this.file.lockFd !== this.fd || this.isShared) return
    if (this.measure() < this.length) throw this.failed(truncated(), 'sync')
  }

  override measure(): number {
    return addon?.fileLength(this.fd) ?? fs.fstatSync(this.fd).size
  }

  protected override createFlags(): Flags {
    return this.file.flags
  }

  override lockAmongWriters(isFirst: boolean): void {
    lockAmongWriters(this.file, isFirst)
  }

  override async fenceInBackground(): Promise<void> {
    this.check()
    this.backgroundFd ??= syncDescriptor(this.fd)
    const fd = this.backgroundFd
    if (fd === undefined) return this.fence()
    this.backgroundSyncs++
    try {
      await promisify(fs.fdatasync)(fd)
      if (!this.closed) this.checkLength()
    } catch (error) {
      this.poison(error)
    } finally {
      if (--this.backgroundSyncs === 0 && this.closed) this.closeDescriptors()
    }
    this.check()
  }

  override startWriteBack(): void {
    if (this.kind === 'file') addon?.startWriteBack(this.fd)
  }

  override check(): void {
    this.checkNotOverwritten()
    super.check()
  }

  override watch(offset: number, bytes: Uint8Array, andLastWrite: boolean): void {
    // Other handles change those bytes rightly. The tripwire remains.
    if (!this.isShared) this.witness.watch(offset, bytes, andLastWrite)
  }

  /** Watches what the thread that opened the file watches. */
  joinWitness(memory: SharedArrayBuffer): void {
    this.witness.join(memory)
  }

  /** Whether the file has these bytes at `offset`. */
  protected holds(offset: number, bytes: Uint8Array): boolean {
    const { length } = bytes
    try {
      const count = fs.readSync(this.fd, this.witnessed, 0, length, offset)
      return count === length && equalBytes(this.witnessed, 0, bytes, 0, length)
    } catch (error) {
      throw this.failed(error, 'read')
    }
  }

  private checkNotOverwritten(): void {
    this.overwritten ||= this.witness.seesOverwrite()
    if (!this.overwritten) return
    const cause = this.failed(new Error('another program has truncated it, or copied a file over it'), 'use')
    throw this.poison(cause, 'This handle writes nothing more; close it, and open the file again')
  }

  override isRemoved(): boolean {
    if (this.removal === undefined && this.countsLinks && !this.closed && this.links() === 0) {
      const advice = 'What it holds is lost when this handle closes; until then it can be read and saved elsewhere'
      this.removal = this.failed(new Error(`it was removed or replaced while it was open. ${advice}`), 'write')
    }
    return this.removal !== undefined
  }

  private links(): number {
    try {
      return linkCount(this.fd)
    } catch (error) {
      throw this.failed(error, 'examine')
    }
  }

  override refresh(): void {
    this.checkNotOverwritten()
    this.length = this.measure()
    if (this.isShared) this.witness.resized(this.length)
  }

  override makePrivate(): void {
    try {
      fs.fchmodSync(this.fd, 0o600)
    } catch {
      // Some file systems have no modes, and the file holds nothing readable without the secret.
    }
  }

  override syncName(): void {
    this.confirm()
    try {
      syncFolderOf(presentPath(this.file))
    } catch (error) {
      throw this.failed(error, 'sync the folder of')
    }
  }

  override abandon(): void {
    const { path, identity, created } = this.file
    try {
      // A file that was copied over ours is not ours to remove.
      this.checkNotOverwritten()
      this.witness.resized(0)
      if (created && identityAt(path) === identity) fs.unlinkSync(path)
      else fs.ftruncateSync(this.fd, 0)
    } catch {
      // The first bytes of what stays behind say that it is unfinished, so the next open starts over.
    }
  }

  address(): Address {
    const { path, identity, lockFd } = this.file
    return { kind: this.kind, path, identity, lockFd, mapped: this.addressable, witness: this.witness.share() }
  }

  protected failed(error: unknown, verb: string): PagesealError {
    return systemError(error, `${verb} ${quote(this.file.path)}`)
  }

  override close(): void {
    if (this.closed) return
    this.witness.close()
    // The lock goes before the flags, so that whoever sees those gone can have it.
    this.file.unlock()
    super.close()
    this.closed = true
    this.length = 0
    if (this.backgroundSyncs === 0) this.closeDescriptors()
  }

  private closeDescriptors(): void {
    for (const fd of new Set([this.file.fd, this.backgroundFd ?? this.file.fd])) fs.closeSync(fd)
  }
}
