/**
 * Behaviour of a real controller that no source settles. The simulator takes the likelier reading, and each quirk
 * switches to the other one. A driver should work under every one of them.
 */
const MEANINGS = {
  factoryFraming: "Powers up with I3=1 and I6=3, not I3=2 and I6=1",
  checksumsOn: "Powers up with I4=1, so checksum bytes follow each handshake",
  longFormReplies: "Powers up with I9=1: `I124=1` instead of `$1`",
  noFlushEcho: "Powers up with I63=0, so ctrl-X is not echoed",
  fastServo: "Powers up with I10=1677653, which changes the scale of `V`",
  flushAnswersCtrlX: "FLUSH answers `18`, not `40`",
  emptyBufferAnswersNul: "GETBUFFER and GETLINE answer NUL when nothing is queued, instead of never",
  chunksRunToEnd: "A chunk does not stop at a leading LF, or between BELL and its number",
  bigEndianMasks: "SETBIT and SETBITS masks are big-endian",
  writeErrorUnanswered: "WRITEERROR gets no answer",
  separatePorts: "Each connection has its own `#n`, `&n`, open buffer and queued replies",
  fourSockets: "A fifth connection is reset",
  unsolicitedPushed: "Unsolicited text is sent at once over Ethernet, not ahead of the next reply",
  reportsEndInAck: "Control-character reports end in CR ACK, not CR",
  linkLossStopsJogs: "`J+` and `J-` stop when the last connection closes",
  longLines: "Lines of up to 1492 characters are accepted, not 255",
  errorDropsValues: "A line that fails gives its error alone, without the values before it",
  errorRejectsLine: "A syntax error anywhere in a line keeps all of it from running",
  errorContinuesLine: "The commands after a refused one still run",
  noComments: "`;` is an error, not a comment",
  exponentNumbers: "`1e3` is a number, not `1` followed by the command `E`",
  spacesEndValues: "A space ends an assigned value, so `P1=5 &2` is not 5 AND 2",
  hexSpansSpaces: "A hex constant swallows an A-F even after a space",
  bareFractions: "0.5 is reported as `.5`",
  coarseFloats: "Fractional I-variables keep 24 bits, so 0.2 reads back as 0.199999988079",
  spareStatusBits: "Status bits that tell nothing about a move are set",
  openBufferRefusesAll: "With a buffer open, jog, kill and status commands fail too",
  otherRefusalCode: "Jog, home and kill during a program give ERR011, not ERR001",
  undefinedPositionWriteFails: "Writing an undefined Mxx61 or Mxx62 gives ERR003 instead of doing nothing",
  relativeJogsSwapped: "`J^` goes from the commanded position and `J:` from the actual one",
  onlyStopEnables: "Only `J/` powers a killed motor; other jogs and `HM` are acknowledged and ignored",
  homeZeroLeavesUnhomed: "`HMZ` does not set home-complete",
  overrideSparesJogs: "The feed-rate override does not scale jogs",
  maxVelocityCapsJogs: "Ixx16 caps the speed of jogs",
  accelerationLimitsPeak: "Ixx19 limits the peak of an S-curve, not its mean",
  jogIntoLimitRefused: "A jog further into a set limit gives ERR003, not ACK",
  desiredLimitSparesJogs: "Ixx24 bit 15 does not stop jogs short of the soft limits",
  inPositionBandInCounts: "Ixx28 is in counts, not sixteenths",
  promptStatus: "The status shows a motion at once, even on the line that orders it",
  staleUntilStart: "The status does not show a motion until it starts, Ixx92 after the command",
  lateInPosition: "In-position outlasts the start of a motion by 3 ms, and returns 3 ms after its end",
  averagedVelocity: "`V` is the mean of the last 113 ms",
} as const;

export type Quirk = keyof typeof MEANINGS;

/** Every quirk's name, for tests to loop over. */
export const QUIRKS: readonly Quirk[] = Object.keys(MEANINGS) as Quirk[];

export const describeQuirk = (quirk: Quirk): string => MEANINGS[quirk];
