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
  ackJoinsFullChunk: "The ACK behind exactly 1,400 bytes comes with them, not as the next chunk",
  saveAnswersNul: "GETRESPONSE answers `SAVE` with NUL, as a busy controller does, and leaves the reply queued",
  uploadsCarryNoData: "The type byte, not the request code, tells whether data follows: none does after `C0`",
  bigEndianMasks: "SETBIT and SETBITS masks are big-endian",
  writeErrorUnanswered: "WRITEERROR gets no answer",
  separatePorts: "Each connection has its own `#n`, `&n`, open buffer and queued replies",
  fourSockets: "A fifth connection is reset",
  deadSocketsKeepSlots:
    "There are four sockets, and one that is lost without an orderly close stays taken until a power cycle",
  idleSocketsExpire: "A connection that has been idle for 10 s is reset at its next request",
  unsolicitedPushed: "Unsolicited text is sent at once over Ethernet, not ahead of the next reply",
  reportsEndInAck: "Control-character reports end in CR ACK, not CR",
  noGlobalReport: "Ctrl-G reports nothing",
  linkLossStopsJogs: "Jogs and homing searches stop when the last connection closes",
  linkLossRestoresSwitches: "Ixx24 bit 17 is cleared when the last connection closes",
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
  fewerQVariables: "Q-variables end at 1023, not 8191",
  spareStatusBits: "Status bits that tell nothing about a move are set",
  openBufferRefusesAll: "With a buffer open, jog, kill and status commands fail too",
  otherRefusalCode: "Jog, home and kill during a program give ERR011, not ERR001",
  undefinedPositionWriteFails: "Writing an undefined Mxx61 or Mxx62 gives ERR003 instead of doing nothing",
  relativeJogsSwapped: "`J^` goes from the commanded position and `J:` from the actual one",
  bareJogRefused: "`J=` with no number gives ERR003, instead of returning to the last program position",
  rolloverWrapsJogs: "With Ixx27 set, `J=` goes the short way round",
  onlyStopEnables: "Only `J/` powers a killed motor; other jogs and `HM` are acknowledged and ignored",
  homeZeroLeavesUnhomed: "`HMZ` does not set home-complete",
  homeZeroUsesActual: "`HMZ` makes the actual position zero, not the commanded one",
  overrideSparesJogs: "The feed-rate override does not scale jogs",
  maxVelocityCapsJogs: "Ixx16 caps the speed of jogs",
  accelerationLimitsPeak: "Ixx19 limits the peak of an S-curve, not its mean",
  jogIntoLimitRefused: "A jog further into a set limit gives ERR003, not ACK",
  desiredLimitSparesJogs: "Ixx24 bit 15 does not stop jogs short of the soft limits",
  inPositionBandInCounts: "Ixx28 is in counts, not sixteenths",
  promptStatus: "The status shows a motion at once, even on the line that orders it",
  staleUntilStart: "The status does not show a motion until it starts, Ixx92 after the command",
  lateInPosition: "In-position outlasts the start of a motion by 3 ms, and returns 3 ms after its end",
  averagedVelocity: "Powers up with I60=15 and I61=8, so `V` is the mean of the last 113 ms",
  velocityIgnoresShift: "I61 does not scale `V`",
} as const;

export type Quirk = keyof typeof MEANINGS;

/** Every quirk's name, for tests to loop over. */
export const QUIRKS: readonly Quirk[] = Object.keys(MEANINGS) as Quirk[];

export const describeQuirk = (quirk: Quirk): string => MEANINGS[quirk];
