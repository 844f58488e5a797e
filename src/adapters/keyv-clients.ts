// The Keyv instances that use one adapter. Keyv 5 puts its namespace in front of each key. Keyv 6 leaves that to the
// adapter. No call says which version or instance makes it. But when a Keyv is given an adapter, version 5 reads
// `opts.dialect` and version 6 reads `capabilities.expires`, so those reads count the instances and tell the version.

const SHARED =
  'One KeyvPageseal serves Keyv instances with different namespaces, and cannot tell which of them is calling. ' +
  'Open a store, and give each Keyv its own new KeyvPageseal(store)'

/** An object that calls `read` for one property. Unlike a getter, this is not triggered by logging or copying it. */
function watched(property: string, read: () => unknown): Record<string, unknown> {
  return new Proxy({}, { get: (target, name) => (name === property ? read() : Reflect.get(target, name)) })
}

export class KeyvClients {
  /** Keyv 5 reads `dialect` after it has set the namespace. It offers `iterator()` only for dialects that it knows. */
  readonly opts: Record<string, unknown> = watched('dialect', () => {
    this.#attach(5, this.#previousNamespace)
    return 'sqlite'
  })
  /** Keyv 6 reads `expires` before it sets the namespace. While that is not true, it passes a ttl as Keyv 5 does. */
  readonly capabilities: Record<string, unknown> = watched('expires', () => {
    if (this.#version === undefined) this.#ownNamespace = this.#namespace
    this.#attach(6, this.#namespace)
    // A Keyv 6 without a namespace sets none, and must not inherit that of another Keyv.
    this.#namespace = this.#ownNamespace
    return undefined
  })

  #version: 5 | 6 | undefined
  #namespace: string | undefined
  #previousNamespace: string | undefined
  /** The namespace that the adapter had before any Keyv 6 set one. */
  #ownNamespace: string | undefined
  /** The namespaces of all but the latest Keyv, each with whether a call was made before the next Keyv came. */
  readonly #earlier: Map<string | undefined, boolean> = new Map()
  #called: boolean = false
  #warned: boolean = false

  #attach(version: 5 | 6, earlierNamespace: string | undefined): void {
    if (this.#version !== undefined) this.#earlier.set(earlierNamespace, this.#called)
    this.#version ??= version
    this.#previousNamespace = this.#namespace
    this.#called = false
  }

  get namespace(): string | undefined {
    return this.#namespace
  }

  set namespace(namespace: string | undefined) {
    this.#previousNamespace = this.#namespace
    this.#namespace = namespace
  }

  /**
   * Whether keys come without their namespace. If the app wraps the adapter in Keyv 6's bridge itself, neither property
   * is read, and the only sign is that a namespace has been set.
   */
  get isKeyv6(): boolean {
    return this.#version === undefined ? Boolean(this.#namespace) : this.#version === 6
  }

  /** The namespace in front of a key from Keyv 5, or the longest if several fit. */
  namespaceOf(key: string): string | undefined {
    this.#called = true
    let longest: string | undefined
    for (const name of [this.#namespace, ...this.#earlier.keys()]) {
      if (name && name.length > (longest?.length ?? 0) && key.startsWith(`${name}:`)) longest = name
    }
    return longest
  }

  /**
   * The namespace of a call that does not say whose it is. Refused if instances with different namespaces share the
   * adapter. Keyv's own suite hands a used adapter on to a new Keyv, so that gets only a warning, except in `clear`.
   */
  callerNamespace(call: 'clear' | 'other'): string | undefined {
    this.#called = true
    for (const [name, wasUsed] of this.#earlier) {
      if (name === this.#namespace) continue
      if (call === 'clear' || !wasUsed) throw new TypeError(SHARED)
      if (!this.#warned) process.emitWarning(SHARED, 'PagesealWarning')
      this.#warned = true
    }
    return this.#namespace
  }
}
