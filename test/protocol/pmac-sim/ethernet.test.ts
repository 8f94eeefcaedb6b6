import { describe, expect, it } from "vitest";
import { FLUSH, GETBUFFER, getResponse, hex, READREADY, startWired } from "./rig.js";

const GETLINE = hex("C0 B1 0000 0000 0000");
const withText = (header: string, text: string) => Buffer.concat([hex(header), Buffer.from(text, "latin1")]);
const bytes = (text: string) => hex(text).toString("latin1");

describe("requests", () => {
  it("answers the manual's example byte for byte", async () => {
    const { wire } = await startWired();
    expect(await wire.send(hex("40 BF 00 00 00 00 00 03 76 65 72"))).toBe(bytes("31 2E 39 34 37 20 20 0D 06"));
  });

  it("keeps SENDLINE's reply queued for READREADY and GETLINE", async () => {
    const { wire } = await startWired();
    expect(await wire.send(READREADY)).toBe("\0\0");
    expect(await wire.send(withText("40 B0 0000 0000 0009", "I122 I121"))).toHaveLength(1);
    expect(await wire.send(READREADY)).toBe("\x01\0");
    expect(await wire.send(GETLINE)).toBe("32\r");
    expect(await wire.send(GETLINE)).toBe("50\r");
    expect(await wire.send(GETLINE)).toBe("\x06");
    expect(await wire.send(READREADY)).toBe("\0\0");
  });

  it("gives an uncollected reply to the next command, unless FLUSH comes between", async () => {
    const { wire } = await startWired();
    await wire.send(withText("40 B0 0000 0000 0004", "I122"));
    expect(await wire.ask("I121")).toBe("32\r\x06");
    expect(await wire.send(hex("40 B3 000A 0000 0000"))).toBe("\x40");
    expect(await wire.ask("cid")).toBe("603382\r\x06");
  });

  it("never answers GETBUFFER when nothing is queued", async () => {
    const { wire, received } = await startWired();
    wire.socket.write(GETBUFFER);
    await received(1);
    expect(await wire.ask("cid")).toBe("603382\r\x06");
  });

  it("reads and writes dual-ported RAM, whichever type byte SETMEM has", async () => {
    const { wire } = await startWired();
    expect(await wire.send(hex("40 B5 0100 0000 0002 1122"))).toHaveLength(1);
    expect(await wire.send(hex("C0 B5 0102 0000 0002 3344"))).toHaveLength(1);
    expect(await wire.send(hex("C0 B4 00FF 0000 0006"))).toBe(bytes("00 11 22 33 44 00"));
    expect(await wire.send(hex("C0 B4 FFFE 0000 0004"))).toBe("\0\0\0\0");
    expect(await wire.send(hex("C0 B4 0000 0000 FFFF"), 1400)).toHaveLength(1400);
  });

  it("sets and clears bits of dual-ported RAM", async () => {
    const { wire } = await startWired();
    const word = () => wire.send(hex("C0 B4 0010 0000 0004"));
    await wire.send(hex("40 BA 0010 0001 0004 0F000080"));
    expect(await word()).toBe(bytes("0F000080"));
    await wire.send(hex("40 BA 0010 0000 0004 03FFFFFF"));
    expect(await word()).toBe(bytes("03000080"));
    await wire.send(hex("C0 BB 0010 0000 0008 00010000 01000080"));
    expect(await word()).toBe(bytes("02010000"));
  });

  it("shows dual-ported RAM through M-variables", async () => {
    const { wire, say } = await startWired();
    await wire.send(hex("40 B5 0004 0000 0004 FEFFFFFF"));
    expect(say("M1->DP:$60001 M2->Y:$60001,0,16 M3->X:$60001,0,16,S M1 M2 M3")).toBe("-2 65534 -1");
    say("M4->F:$60002 M4=1.5");
    expect(await wire.send(hex("C0 B4 0008 0000 0004"))).toBe(bytes("0000C03F"));
  });

  it("writes and reads the host port", async () => {
    const { wire } = await startWired();
    expect(await wire.send(hex("40 BE 0007 005A 0000"))).toHaveLength(1);
    expect(await wire.send(hex("C0 BE 0007 0000 0000"))).toBe("\x5a");
  });

  it.each(["0000", "0578", "05FF"])("answers CTRL_RESPONSE with a length of %s and no data", async (length) => {
    const { wire } = await startWired({ motorSetup: { 2: { position: -7.5 } } });
    expect(await wire.send(hex(`C0 C4 0010 0000 ${length}`))).toBe("0 -7.5 0 0 0 0 0 0\r");
  });

  it("reports the eight motors that ## chose", async () => {
    const { wire } = await startWired({ motors: 9 });
    await wire.ask("##1");
    expect(await wire.send(hex("C0 C4 0002 0000 0000"))).toBe(`892000000001${" 050000000000".repeat(7)}\r`);
  });

  it("acts on SENDCTRLCHAR", async () => {
    const { wire, sim } = await startWired();
    expect(await wire.send(hex("40 B6 000B 0000 0000"))).toHaveLength(1);
    expect(sim.motor(8).killed).toBe(true);
  });

  it("runs WRITEBUFFER's lines up to the first that fails, and names it", async () => {
    const { wire, say } = await startWired();
    expect(await wire.send(withText("40 C6 0000 0000 000A", "P1=1\0P2=2\0"))).toBe("\0\0\0\0");
    expect(await wire.send(withText("40 C6 0000 0000 000F", "P3=3\0oops\0P4=4\0"))).toBe(bytes("02 00 03 80"));
    expect(await wire.send(hex("C0 C7 0000 0000 0004"))).toBe(bytes("02 00 03 80"));
    expect(say("P1..4")).toBe("1 2 3 0");
  });

  it("takes 1024 bytes in a WRITEBUFFER and refuses more", async () => {
    const { wire } = await startWired();
    expect(await wire.send(withText("40 C6 0000 0000 0400", "\0".repeat(1024)))).toBe("\0\0\0\0");
    expect(await wire.send(withText("40 C6 0000 0000 0401", "\0".repeat(1025)))).toBe(bytes("00 00 06 80"));
  });

  it("swallows firmware without taking it for requests", async () => {
    const { wire } = await startWired();
    expect(await wire.send(hex("40 CB 0001 0000 0008 40BF000000000000"))).toBe("\x40");
    expect(await wire.ask("cid")).toBe("603382\r\x06");
  });

  it("applies a new IP address after a power cycle", async () => {
    const { wire, sim, open } = await startWired();
    const get = hex("C0 E0 0000 0000 0004");
    expect(await wire.send(hex("40 E0 0000 0000 0004 C000020A"))).toHaveLength(4);
    expect(await wire.send(get)).toBe(bytes("C0 06 5E 05"));
    sim.powerCycle();
    expect(await (await open()).send(get)).toBe(bytes("C0 00 02 0A"));
  });

  it.each([
    ["an unknown request", hex("40 01 0000 0000 0000")],
    ["plain text", Buffer.from("#1J=1000\r")],
    ["more than 1492 bytes of data", hex("40 BF 0000 0000 05D5")],
  ])("resets a connection that sends %s", async (_, request) => {
    const { wire, sim } = await startWired();
    wire.socket.write(request);
    await wire.closed;
    expect(sim.requestCount).toBe(0);
  });

  it("waits for the rest of a request", async () => {
    const { wire, open } = await startWired();
    const other = await open();
    for (const byte of getResponse("cid")) {
      wire.socket.write(Buffer.of(byte));
      await other.send(READREADY);
    }
    expect(await wire.read()).toBe("603382\r\x06");
  });
});

describe("long replies", () => {
  it("come 1400 bytes at a time, each asked for", async () => {
    const { wire } = await startWired();
    expect(await wire.ask("P0..1499", 1400)).toBe("0\r".repeat(700));
    expect(await wire.send(READREADY)).toBe("\x01\0");
    expect(await wire.send(GETBUFFER, 1400)).toBe("0\r".repeat(700));
    expect(await wire.send(GETBUFFER)).toBe(`${"0\r".repeat(100)}\x06`);
  });

  it("can leave a lone ACK for the next chunk", async () => {
    const { wire } = await startWired();
    expect(await wire.ask("P0..699", 1400)).toBe("0\r".repeat(700));
    expect(await wire.send(GETBUFFER)).toBe("\x06");
  });

  it("stop at the leading LF under I3=3, and before the error's number under I6=3", async () => {
    const { wire } = await startWired();
    expect(await wire.ask("I3=3 I122")).toBe("\n");
    expect(await wire.send(GETBUFFER)).toBe("32\r\x06");
    expect(await wire.ask("I3=2 I6=3 oops")).toBe("\x07\r");
    expect(await wire.send(GETBUFFER)).toBe("ERR003\r");
  });
});

describe("several connections", () => {
  it("share the addressed motor", async () => {
    const { wire, open } = await startWired({ motorSetup: { 3: { position: 33 } } });
    await wire.ask("#3");
    expect(await (await open()).ask("P")).toBe("33\r\x06");
  });

  it("each get their own whole replies", async () => {
    const { open, sim } = await startWired({ latency: 0.2 });
    const talk = async (id: number) => {
      const wire = await open();
      for (let turn = 0; turn < 20; turn++) expect(await wire.ask(`P1=${id} P1 P1`)).toBe(`${id}\r${id}\r\x06`);
    };
    await Promise.all([1, 2, 3, 4, 5].map(talk));
    expect(sim.overlaps).toBe(0);
  });

  it("flags a request sent before the last was answered, and still serves it", async () => {
    const { wire, sim } = await startWired();
    expect(await wire.send(Buffer.concat([FLUSH, getResponse("cid")]), 9)).toBe("\x40603382\r\x06");
    expect(sim.overlaps).toBe(1);
    expect(sim.events("overlap")).toHaveLength(1);
  });

  it("serves a flood in order", async () => {
    const { wire } = await startWired();
    const numbers = Array.from({ length: 2000 }, (_, index) => index);
    const expected = numbers.map((number) => `${number}\r\x06`).join("");
    const flood = Buffer.concat(numbers.map((number) => getResponse(`P1=${number} P1`)));
    expect(await wire.send(flood, expected.length)).toBe(expected);
  });
});
