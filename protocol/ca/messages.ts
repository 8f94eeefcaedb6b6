/** This server speaks Channel Access 4.13. */
export const MINOR_VERSION = 13;
/** Older clients lack messages that a server cannot do without. */
export const OLDEST_MINOR_VERSION = 4;
/** The first version that knows the extended header. */
export const LARGE_ARRAYS_MINOR_VERSION = 9;

export const HEADER_BYTES = 16;
export const EXTENDED_HEADER_BYTES = 24;
/** In the size field it announces the extended header, so sizes and counts from here up need that header. */
export const EXTENDED = 0xffff;
/** In place of an address: "the one that this message came from". In place of a channel: "none". */
export const UNSPECIFIED = 0xffffffff;

export const Command = {
  VERSION: 0,
  EVENT_ADD: 1,
  EVENT_CANCEL: 2,
  READ: 3,
  WRITE: 4,
  SEARCH: 6,
  EVENTS_OFF: 8,
  EVENTS_ON: 9,
  READ_SYNC: 10,
  ERROR: 11,
  CLEAR_CHANNEL: 12,
  BEACON: 13,
  NOT_FOUND: 14,
  READ_NOTIFY: 15,
  CREATE_CHANNEL: 18,
  WRITE_NOTIFY: 19,
  CLIENT_NAME: 20,
  HOST_NAME: 21,
  ACCESS_RIGHTS: 22,
  ECHO: 23,
  CREATE_CHANNEL_FAILED: 26,
} as const;

/** The ECA_* status codes. */
export const Status = {
  NORMAL: 1,
  ALLOCMEM: 48,
  TOLARGE: 72,
  BADTYPE: 114,
  INTERNAL: 142,
  GETFAIL: 152,
  PUTFAIL: 160,
  BADCOUNT: 176,
  BADMONID: 242,
  DEFUNCT: 278,
  BADMASK: 330,
  PUTCBINPROG: 362,
  NORDACCESS: 368,
  NOWTACCESS: 376,
  SMALL_ARRAY_CLIENT: 464,
} as const;

/** What `type`, `count`, `p1` and `p2` mean depends on the command. */
export interface Header {
  readonly command: number;
  /** Of the payload, with its padding. */
  readonly size: number;
  readonly type: number;
  readonly count: number;
  readonly p1: number;
  readonly p2: number;
}

export const padded = (bytes: number): number => Math.ceil(bytes / 8) * 8;

export const viewOf = (bytes: Buffer): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
