import { expect, test } from "vitest";
import { startPanel, TABLET } from "./rig.js";

/** With no limit in reach, only a stop can end its jog. */
const ENDLESS = { jvel: 0.1, dllm: 0, dhlm: 0 };

async function startJogging(tab) {
  const panel = await startPanel("axis=AXIS1", { axes: [ENDLESS], tab });
  const { orders, sim, pv } = panel;
  const jog = panel.button("Jog forward");
  await jog.click({ trial: true });
  return {
    ...panel,
    jog,
    async hold(press) {
      sim.clearEvents();
      await press();
      await expect.poll(orders).toContain("J+");
    },
    async stoppedForGood() {
      await expect.poll(orders).toContain("J/");
      await pv("AXIS1:STATE").toBe("idle");
      expect(sim.motor(1).moving).toBe(false);
      expect(orders().filter((order) => order !== "J/")).toEqual(["J+"]);
    },
  };
}

test("the page ends a jog on release, and on anything that takes the pointer or the focus", async () => {
  const { page, jog, hold, stoppedForGood, puts, field } = await startJogging();
  const { mouse, keyboard } = page;
  const byMouse = () => jog.hover().then(() => mouse.down());
  const byKey = () => jog.focus().then(() => keyboard.down("Space"));
  const ways = [
    [byMouse, () => mouse.up()],
    [byKey, () => keyboard.up("Space")],
    [byMouse, () => mouse.move(5, 5)],
    [byKey, () => field("Velocity").focus()],
    // A headless window has no rival for the focus, so it is told of one.
    [byMouse, () => page.evaluate(() => dispatchEvent(new Event("blur")))],
    [byKey, () => page.goto(page.url().replace(/#.*/, "#records"))],
  ];
  for (const [press, end] of ways) {
    await hold(press);
    await end();
    await stoppedForGood();
    await expect.poll(() => puts.at(-1), { message: String(end) }).toBe("AXIS1:JOGF=0");
    await mouse.up();
    await keyboard.up("Space");
  }
});

test("a finger jogs until it lifts, or slides off the button", async () => {
  const { page, jog, hold, stoppedForGood } = await startJogging(TABLET);
  const screen = await page.context().newCDPSession(page);
  const touch = (type, ...touchPoints) => screen.send("Input.dispatchTouchEvent", { type, touchPoints });
  const box = await jog.boundingBox();
  const [x, y] = [box.x + 10, box.y + 10];
  for (const end of [() => touch("touchEnd"), () => touch("touchMove", { x: x - 60, y })]) {
    await hold(() => touch("touchStart", { x, y }));
    await end();
    await stoppedForGood();
  }
});

test("closing the page cuts a jog off", async () => {
  const { page, hold, stoppedForGood } = await startJogging();
  await hold(() => page.mouse.down());
  await page.close();
  await stoppedForGood();
});

test("the IOC ends a jog whose page cannot be heard, and it does not resume with the network", async () => {
  const { page, hold, stoppedForGood, network, quality, enter, pv, ioc } = await startJogging();
  await hold(() => page.mouse.down());
  network.stall();
  await stoppedForGood();
  expect(ioc.value("AXIS1:RESULT")).toBe("stopped");
  await quality("Position").toBe("stale");
  network.mend();
  await quality("Position").toBe("good");
  await enter("Velocity", "7");
  await pv("AXIS1:VELO").toBe(7);
  await stoppedForGood();
});
