// The first bytes of MessagePack's types. Those named FIX hold a short length in their low bits.
export const FIXMAP = 0x80
export const FIXARRAY = 0x90
export const FIXSTR = 0xa0
export const NIL = 0xc0
/** MessagePack never uses this byte. It starts a value in the structured form. */
export const STRUCTURED = 0xc1
export const FALSE = 0xc2
export const TRUE = 0xc3
export const BIN8 = 0xc4
export const BIN16 = 0xc5
export const BIN32 = 0xc6
export const EXT8 = 0xc7
export const FLOAT64 = 0xcb
export const UINT8 = 0xcc
export const UINT16 = 0xcd
export const UINT32 = 0xce
export const INT8 = 0xd0
export const INT16 = 0xd1
export const INT32 = 0xd2
export const INT64 = 0xd3
export const FIXEXT1 = 0xd4
export const FIXEXT4 = 0xd6
export const FIXEXT8 = 0xd7
export const STR8 = 0xd9
export const STR16 = 0xda
export const STR32 = 0xdb
export const ARRAY16 = 0xdc
export const ARRAY32 = 0xdd
export const MAP16 = 0xde
export const MAP32 = 0xdf
export const NEGATIVE_FIXINT = 0xe0

// The types of extensions.
export const UNDEFINED_TYPE = 0
export const TIMESTAMP_TYPE = 0xff

/** A deeper value may be a cycle, and takes the structured form. */
export const MAX_DEPTH = 64
