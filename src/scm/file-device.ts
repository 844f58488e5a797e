import fs from 'node:fs'
import { constants } from 'node:os'
import { getSystemErrorName, promisify } from 'node:util'
import { checkInteger, quote } from '../base/arguments.js'
import { PagesealError, systemError } from '../base/errors.js'
import { addon } from './addon.js'
import { type Address, Device } from './device.js'
import { identityAt, type OpenFile, syncDescriptor, syncFolderOf } from './file.js'

const ZERO_FILL_BYTES = 1024 * 1024

export function errnoError(errno: number): NodeJS.ErrnoException {
  const code = getSystemErrorName(-errno)
  return Object.assign(new Error(code), { code })
}

function truncated(): Error {
  return new Error('another program has truncated it')
}

/** An ordinary file, through `node:fs`. A fence is one `fdatasync`, which covers every write. */
export class FileDevice extends Device {
  readonly kind: 'file' | 'pmem' = 'file'
  protected readonly file: OpenFile
  protected length: number
  /** Closing the descriptor under a running sync could hand it to another file. */
  private backgroundSyncs: number = 0
  private backgroundFd: number | undefined
  private closed: boolean = false

  constructor(file: OpenFile) {
    super()
    this.file = file
    this.length = fs.fstatSync(file.fd).size
  }

  get size(): number {
    return this.length
  }

  /** After close the number may belong to another file. */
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
      throw this.failed(error, 'read')
    }
  }

  storeFrom(offset: number, source: Uint8Array, start: number, length: number): void {
    this.write(offset, source, start, length)
  }

  protected write(offset: number, source: Uint8Array, start: number, length: number): void {
    try {
      for (let done = 0; done < length;) {
        done += fs.writeSync(this.fd, source, start + done, Math.min(length - done, 2 ** 30), offset + done)
      }
    } catch (error) {
      throw this.failed(error, 'write')
    }
  }

  resize(size: number): void {
    checkInteger(size, 'size', 0)
    try {
      if (size > this.length) this.extend(size)
      else fs.ftruncateSync(this.fd, size)
    } catch (error) {
      throw this.failed(error, 'resize')
    }
    this.length = size
  }

  /** Takes the blocks now, so that a full disk shows here and not in the middle of an update. */
  private extend(size: number): void {
    try {
      const errno = addon?.reserve(this.fd, this.length, size - this.length) ?? constants.errno.EOPNOTSUPP
      if (errno === 0) return
      if (errno !== constants.errno.EOPNOTSUPP) throw errnoError(errno)
      const zeros = new Uint8Array(Math.min(size - this.length, ZERO_FILL_BYTES))
      for (let offset = this.length; offset < size; offset += zeros.length) {
        this.write(offset, zeros, 0, Math.min(zeros.length, size - offset))
      }
    } catch (error) {
      fs.ftruncateSync(this.fd, this.length)
      throw error
    }
  }

  protected sync(): void {
    fs.fdatasyncSync(this.fd)
    this.checkLength()
  }

  /** A sync succeeds on a file that has lost its end. Only the thread that opened it knows the true length. */
  private checkLength(): void {
    if (this.file.lockFd !== this.fd) return
    if ((addon?.fileLength(this.fd) ?? fs.fstatSync(this.fd).size) < this.length) throw this.failed(truncated(), 'sync')
  }

  override async fenceInBackground(): Promise<void> {
    this.check()
    const fd = (this.backgroundFd ??= syncDescriptor(this.fd))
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

  override refresh(): void {
    this.length = fs.fstatSync(this.fd).size
  }

  override establish(): void {
    try {
      fs.fchmodSync(this.fd, 0o600)
    } catch {
      // Some file systems have no modes, and the file holds nothing readable without the secret.
    }
    try {
      syncFolderOf(this.file.path)
    } catch (error) {
      throw this.failed(error, 'sync the folder of')
    }
  }

  override abandon(): void {
    const { path, identity, created } = this.file
    try {
      if (created && identityAt(path) === identity) fs.unlinkSync(path)
      else fs.ftruncateSync(this.fd, 0)
    } catch {
      // What stays behind is marked as unfinished, and the next open starts over.
    }
  }

  address(): Address {
    const { path, identity, lockFd } = this.file
    return { kind: this.kind, path, identity, lockFd, mapped: this.addressable }
  }

  protected failed(error: unknown, verb: string): PagesealError {
    return systemError(error, `${verb} ${quote(this.file.path)}`)
  }

  override close(): void {
    if (this.closed) return
    super.close()
    this.closed = true
    this.length = 0
    this.file.unlock()
    if (this.backgroundSyncs === 0) this.closeDescriptors()
  }

  private closeDescriptors(): void {
    for (const fd of new Set([this.file.fd, this.backgroundFd ?? this.file.fd])) fs.closeSync(fd)
  }
}
