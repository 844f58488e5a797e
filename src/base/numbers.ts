// The kinds of number that stand for a page. A literal or the result of arithmetic fits any of them, but one kind does
// not compile where another is expected.

declare const kind: unique symbol
type Kind<Name> = number & { readonly [kind]?: Name }

/** A page of the file, counted from the start of its data. */
export type PhysicalPage = Kind<'physical page'>

/** A page as a volume or a B+tree counts them. A page map says which physical page holds it. */
export type LogicalPage = Kind<'logical page'>

/** A place for one page of plaintext in memory. */
export type Frame = Kind<'frame'>

/** The position of a byte in the array that holds all frames. */
export type FrameOffset = Kind<'frame offset'>

/** One of a file's page maps. */
export type MapId = Kind<'map'>
