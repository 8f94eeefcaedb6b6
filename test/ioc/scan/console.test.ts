import { describe, expect, test } from "vitest";
import { startTestIoc } from "../../support/ioc.js";

describe.each(["ethernet", "ascii"])("the console over %s", (transport) => {
  async function open() {
    const ioc = await startTestIoc({ controller: { console: true, transport, timeout: 10 } });
    return { ...ioc, type: (line) => ioc.put("PMAC1:CMD", line) };
  }

  test("keeps the addresses that the controller would, and takes no AND for one", async () => {
    const { type } = await open();
    for (const [line, addressed] of [
      ["#2\t&3", "2 3"],
      ["P1=6&7 P2 = 6 & 4 P3=(6 &5)", "2 3"],
      ["P1=6 P2 &4", "2 4"],
      ["P1=6#5", "5 4"],
      ["#1J=0 &2", "1 2"],
      ["OPEN PLC 3 CLEAR P1=P2&8 CLOSE #3 OPEN PLC 4 CLEAR CLOSE", "3 2"],
      ["P1 ;#7 &7", "3 2"],
      ["#4 nonsense #6", "4 2"],
    ]) {
      await type(line);
      expect((await type("# &")).message.replace("\n", " "), line).toBe(addressed);
    }
  });

  test("addresses the motor on the line itself, where no other host can come between", async () => {
    const { type, sim } = await open();
    await type("#2");
    await type("J=5");
    expect(sim.lines()).toContain("&1#2 J=5");
    expect((await type("1J=9")).result).toBe("refused");
    expect((await type("#".padEnd(240))).message).toBe("2");
    expect(sim.lines()).not.toContain("&1#2 1J=9");
  });

  test("gives a reply just below 16,000 characters whole, and says that a longer one is cut", async () => {
    const { type } = await open();
    expect((await type("P0..7999")).message.split("\n")).toEqual(Array(8000).fill("0"));
    const { message } = await type("P0..8191 ".repeat(4));
    expect([message.length, message.endsWith("(cut short)")]).toEqual([16_000, true]);
  });

  test("help is answered by the IOC, and no word meant for a shell reaches the controller", async () => {
    const { type, sim } = await open();
    expect(await type("Help")).toMatchObject({ result: "ok", value: expect.stringContaining("kill the motor") });
    for (const line of ["help jog", "exit", " quit"]) expect((await type(line)).result).toBe("invalid");
    expect(sim.lines().join()).not.toMatch(/help|exit|quit/i);
  });

  test("a new servo period starts the scan afresh, and the same one does not", async () => {
    const { type, sim, put, value } = await open();
    expect(await type(`I10=${sim.variable("I10")}`)).toMatchObject({ result: "ok" });
    await type("P1");
    expect(value("PMAC1:RECONNECTS")).toBe(0);
    expect(await type("I10=1677653 I10")).toMatchObject({ result: "ok", message: "1677653" });
    await expect.poll(() => [value("PMAC1:RECONNECTS"), value("PMAC1:CONNECTED")]).toEqual([1, 1]);
    await expect.poll(async () => (await put("AXIS1", 1)).result).toBe("ok");
  });
});
