// Flags without the addon: files in a *side folder*, `<path>.locks`. A handle that has raised any flag has an owner
// file there, `<inode>-<random>`, and an empty file `<inode>-<random>.<flag>` for each flag. They count while the owner
// file is locked. The inode keeps apart the handles of a removed file and those of a new one with the same name.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { join } from 'node:path'
import { quote } from '../../base/arguments.js'
import { PagesealError, systemError } from '../../base/errors.js'
import { sleep } from '../../base/sleep.js'
import { type FileAtPath, inodeIn } from '../media/identity.js'
import type { Flags } from './flags.js'
import { createOwnerFile, removeIfAbandoned, tryRemoving } from './owner-file.js'

const { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } = fs.constants

const NAME = /^((-?\d+)-[0-9a-f]{16})(?:\.(\d+))?$/
const ENTER_TRIES = 20
const STICKY = 0o1000

interface Listed {
  readonly name: string
  readonly owner: string
  readonly inode: string
  /** NaN for an owner file. */
  readonly flag: number
}

export class FolderFlags implements Flags {
  readonly identity: string
  private readonly file: FileAtPath
  private readonly folder: string
  private readonly inode: string
  /** Undefined while no flag is raised. */
  private owner: { readonly name: string; readonly fd: number } | undefined
  private readonly raised: Set<number> = new Set()
  /** Owners that have gone. The files of another user may stay behind, and need not be tested again. */
  private readonly gone: Set<string> = new Set()
  private hasUsedFolder: boolean = false
  private isClosed: boolean = false

  constructor(file: FileAtPath) {
    this.identity = file.identity
    this.file = file
    this.folder = `${file.path}.locks`
    this.inode = inodeIn(file.identity)
  }

  raise(flag: number): void {
    if (this.isClosed) throw new PagesealError('CLOSED', 'The file is closed; open it again')
    if (this.raised.has(flag)) return
    this.owner ??= this.enter()
    try {
      fs.closeSync(fs.openSync(this.pathOf(`${this.owner.name}.${flag}`), 'wx', 0o644))
    } catch (error) {
      throw codeOf(error) === 'ENOENT' ? this.disturbed() : systemError(error, `write in ${quote(this.folder)}`)
    }
    this.raised.add(flag)
  }

  lower(flag: number): void {
    if (this.owner === undefined || !this.raised.has(flag)) return
    // A file that cannot be removed now is tried again when its flag is next lowered.
    if (tryRemoving(this.pathOf(`${this.owner.name}.${flag}`))) this.raised.delete(flag)
    if (this.raised.size === 0) this.leave()
  }

  find(from: number, to: number): number[] {
    if (this.isClosed) return []
    const isWanted = (flag: number): boolean => flag >= from && flag < to
    const all = this.list()
    // Two handles whose files were deleted would each take the other for gone, and write together.
    const isOwnListed = all.some(({ name }) => name === this.owner?.name)
    if (!isOwnListed && [...this.raised].some(isWanted)) throw this.disturbed()
    const wanted = all.filter(({ inode, flag }) => inode === this.inode && isWanted(flag))
    return [...new Set(this.ofLiveOthers(wanted, all).map(({ flag }) => flag))]
  }

  close(): void {
    if (this.isClosed) return
    this.isClosed = true
    if (this.owner === undefined) this.removeFolder()
    else this.leave()
  }

  private pathOf(name: string): string {
    return join(this.folder, name)
  }

  private list(): Listed[] {
    let names: string[] = []
    try {
      if (fs.existsSync(this.folder)) names = fs.readdirSync(this.folder)
    } catch (error) {
      const isOutOfReach = ['ERR_ACCESS_DENIED', 'ENOENT', 'ENOTDIR', 'EACCES', 'EPERM'].includes(codeOf(error))
      if (!isOutOfReach) throw systemError(error, `list ${quote(this.folder)}`)
    }
    return names.flatMap((name) => {
      const match = NAME.exec(name)
      return match === null ? [] : [{ name, owner: match[1], inode: match[2], flag: Number(match[3]) }]
    })
  }

  /** Those of `some` that belong to other handles that are still there. It removes the files of those that are not. */
  private ofLiveOthers(some: readonly Listed[], all: readonly Listed[]): Listed[] {
    const abandoned = new Set(this.gone)
    const isLiveOther = ({ owner }: Listed): boolean => owner !== this.owner?.name && !abandoned.has(owner)
    for (const owner of new Set(some.filter(isLiveOther).map((listed) => listed.owner))) {
      if (!removeIfAbandoned(this.pathOf(owner))) continue
      abandoned.add(owner)
      this.hasUsedFolder = true
      const flagFiles = all.filter((listed) => listed.owner === owner && listed.name !== owner)
      for (const { name } of flagFiles) tryRemoving(this.pathOf(name))
      // An owner without a flag may have yet to lock its file.
      if (flagFiles.length > 0) this.gone.add(owner)
    }
    for (const owner of this.gone) if (!all.some((listed) => listed.owner === owner)) this.gone.delete(owner)
    return some.filter(isLiveOther)
  }

  private enter(): { name: string; fd: number } {
    const stats = fs.fstatSync(this.file.fd)
    if (stats.nlink > 1)
      throw this.unsupported('it has several hard links, and each would get a side folder of its own')
    let failure: unknown = new Error('its files keep being removed')
    // A handle that leaves may remove the folder at any point, and one that has just made it has yet to set its mode.
    for (let tries = 0; tries < ENTER_TRIES; tries++) {
      const name = `${this.inode}-${randomBytes(8).toString('hex')}`
      try {
        makeFolder(this.folder, stats)
        this.hasUsedFolder = true
        const fd = createOwnerFile(this.pathOf(name))
        if (fd !== undefined) return { name, fd }
      } catch (error) {
        failure = error
        if (!['ENOENT', 'EACCES', 'EPERM'].includes(codeOf(error))) break
      }
      sleep(tries)
    }
    this.removeFolder()
    if (failure instanceof PagesealError) throw failure
    const reason = codeOf(failure) || (failure as Error).message
    throw this.unsupported(`the folder ${quote(this.folder)} cannot be written (${reason})`, failure)
  }

  /** Lowers every flag at once. */
  private leave(): void {
    const { owner } = this
    if (owner === undefined) return
    this.owner = undefined
    fs.closeSync(owner.fd)
    for (const flag of this.raised) tryRemoving(this.pathOf(`${owner.name}.${flag}`))
    tryRemoving(this.pathOf(owner.name))
    this.raised.clear()
    this.removeFolder()
  }

  /** Unless a handle is in it. An empty folder that this handle has not used may be none of ours. */
  private removeFolder(): void {
    try {
      const all = this.list()
      if (this.ofLiveOthers(all, all).length === 0 && this.hasUsedFolder) fs.rmdirSync(this.folder)
    } catch {
      // Another handle has just arrived, or the folder is another user's.
    }
  }

  private unsupported(reason: string, cause?: unknown): PagesealError {
    const message = `Cannot share ${quote(this.file.path)}: ${reason}. Change that, or open it without shared`
    return new PagesealError('UNSUPPORTED', message, { cause })
  }

  private disturbed(): PagesealError {
    const advice = 'close every handle, and open the file again'
    return new PagesealError('IO', `${quote(this.folder)} was emptied or moved while the file was shared; ${advice}`)
  }
}

function codeOf(error: unknown): string {
  return (error as NodeJS.ErrnoException).code ?? ''
}

/** Whoever may read the file may raise flags, and the sticky bit keeps them from lowering those of others. */
function makeFolder(folder: string, { mode, uid, gid }: fs.Stats): void {
  try {
    fs.mkdirSync(folder, 0o700)
  } catch (error) {
    if (codeOf(error) === 'EEXIST') return
    throw error
  }
  if (process.platform === 'win32') return
  const fd = fs.openSync(folder, O_RDONLY | O_DIRECTORY | O_NOFOLLOW)
  try {
    const user = process.geteuid?.()
    // The file's owner must see the pins, even in a folder of another user and group.
    const base = user === 0 || user === uid ? 0o700 : 0o755
    fs.fchmodSync(fd, (mode & 0o004) === 0 ? base : STICKY | 0o777)
    fs.fchownSync(fd, user === 0 ? uid : -1, gid)
    if ((mode & 0o044) === 0o040) fs.fchmodSync(fd, STICKY | base | 0o070)
  } catch {
    // This user is not in the file's group, or the file system has no owners.
  } finally {
    fs.closeSync(fd)
  }
}
