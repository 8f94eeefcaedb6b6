import { describe, expect, it } from "vitest";
import { startWired } from "./rig.js";

/** The plain transport shows a reply whole, where Ethernet would cut it into chunks. */
async function expectReply(variables: Record<string, number>, line: string, reply: string) {
  const { wire } = await startWired({ transport: "ascii", variables });
  expect(await wire.send(line, reply.length)).toBe(reply);
}

describe("reply framing", () => {
  it.each([
    [0, "", "32\r50\r", "\x07ERR003\r"],
    [1, "\n", "\n32\r\n50\r\n", "\x07\nERR003\r"],
    [2, "\x06", "32\r50\r\x06", "\x07ERR003\r"],
    [3, "\x06", "\n32\r\n50\r\x06", "\x07\nERR003\r"],
  ])("follows I3=%i", (I3, noData, twoValues, error) =>
    expectReply({ I3 }, "P1=1\rI122 I121\roops\r", noData + twoValues + error),
  );

  it.each([
    [0, "\x07"],
    [1, "\x07ERR003\r"],
    [2, "\x07"],
    [3, "\x07\rERR003\r"],
  ])("follows I6=%i", (I6, error) => expectReply({ I6 }, "oops\r\r", `${error}\x06`));

  it.each([
    [0, "1\r32\r\x06"],
    [1, "I124=1\rI122=32\r\x06"],
    [2, "$1\r32\r\x06"],
    [3, "I124=$1\rI122=32\r\x06"],
  ])("follows I9=%i", (I9, reply) => expectReply({ I9 }, "I124 I122\r", reply));

  it("adds the manual's checksum under I4=1", () => expectReply({ I4: 1 }, "J+\r", "\x06\x75"));

  it("applies a new format within the line that sets it", () =>
    expectReply({ I3: 1, I6: 3 }, "i6=1 i3=2 ver\r", "1.947  \r\x06"));

  it("gives the values before an error, then the error, and no ACK", () =>
    expectReply({}, "I122 oops I121\rcid\r", "32\r\x07ERR003\r603382\r\x06"));

  it("refuses a byte above 127", () => expectReply({}, "P1=1 é\r", "\x07ERR004\r"));
});

describe("the plain ASCII transport", () => {
  it("takes CR LF as one ending", () => expectReply({}, "ver\r\ncid\r\n", "1.947  \r\x06603382\r\x06"));

  it("sends a long reply whole", () => expectReply({}, "P0..999\r", `${"0\r".repeat(1000)}\x06`));

  it("drops a partial line at ctrl-X, and echoes that", () => expectReply({}, "#1J=5\x18cid\r", "\x18603382\r\x06"));

  it("acts on a control character in the middle of a line", () => expectReply({}, "#1\x0b?\r", "850000000000\r\x06"));

  it("refuses an endless line without keeping it", () =>
    expectReply({}, `${"P1 ".repeat(100_000)}\rcid\r`, "\x07ERR003\r603382\r\x06"));

  it("keeps its connections through a power cycle, as a terminal server does", async () => {
    const { wire, sim } = await startWired({ transport: "ascii" });
    await wire.send("#3 P1=5\r");
    sim.powerCycle();
    expect(await wire.send("# P1\r")).toBe("1\r0\r\x06");
  });
});
