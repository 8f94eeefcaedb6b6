import { expect, test } from "vitest";
import { hashPassword } from "../../../ioc/access/password.js";
import { startPanel } from "./rig.js";

const PASSWORD = "secret words";
const passwordHash = await hashPassword(PASSWORD);
const users = [
  { name: "viewer", role: "read", passwordHash },
  { name: "hmi", role: "write", pvs: ["AXIS2"], passwordHash },
  { name: "staff", role: "admin", passwordHash },
];

async function start(view, anonymous) {
  const panel = await startPanel(view, { controller: { console: true }, config: { access: { anonymous, users } } });
  const logIn = async (name, password = PASSWORD) => {
    await panel.named("User name").fill(name);
    await panel.named("Password").fill(password);
    await panel.page.keyboard.press("Enter");
  };
  return { ...panel, logIn };
}

test("a log-in is asked for when it is needed, and a reader's controls are disabled with the reason", async () => {
  const { logIn, page, text, button, named } = await start("axis=AXIS1", "none");
  await logIn("viewer", "wrong");
  await page.getByText("Wrong user name or password.").waitFor();
  await logIn("viewer");
  await text("Position").toBe("0.000");
  await page.getByText("Read-only: viewer may not write").waitFor();
  const controls = page.locator(".controls :is(input, button), button.stop");
  expect(await controls.count()).toBeGreaterThan(15);
  expect(await controls.and(page.locator(":enabled")).count()).toBe(0);
  expect(await page.getByRole("link", { name: "Console" }).count()).toBe(0);

  await button("Log out viewer").click();
  await named("Password").waitFor();
  expect(await page.locator("body").textContent()).not.toContain("AXIS");
});

test("a user may write only to their own records, and stays logged in across a lost connection", async () => {
  const { logIn, page, button, field, enter, text, network, quality } = await start("", "read");
  await page.getByText("Read-only: log in to make changes").waitFor();
  await button("Log in").click();
  await logIn("hmi");
  await button("Log out hmi").waitFor();
  await quality("AXIS2 readback").toBe("good");
  network.cut();
  await quality("AXIS2 readback").toBe("stale");
  network.mend();
  await enter("AXIS2 target", "3");
  await text("AXIS2 readback").toBe("3.000");
  expect(await field("AXIS1 target").isDisabled()).toBe(true);
  expect(await button("Stop AXIS1").getAttribute("title")).toBe("Read-only: hmi may write only to AXIS2");
});

test("an admin's console explains errors and recalls lines, and is not left for the next user", async () => {
  const { logIn, page, enter, text, shown, field, button, ioc } = await start("console", "none");
  await logIn("staff");
  await ioc.put("AXIS2", 1.5);
  for (const line of ["#2", "P", "nonsense", "open plc 1"]) await enter("Command", line);
  await text("Console output").toMatch(/> P1500.*ERR003 \(unknown command or bad data\).*open program buffer/);

  await page.getByRole("link", { name: "Overview" }).click();
  await text("AXIS2 readback").toBe("1.500");
  await page.getByRole("link", { name: "Console" }).click();
  await text("Console output").toContain("1500");
  await page.keyboard.type("I12");
  for (const [key, line] of [
    ["ArrowUp", "open plc 1"],
    ["ArrowUp", "nonsense"],
    ["ArrowDown", "open plc 1"],
    ["ArrowDown", "I12"],
  ]) {
    await field("Command").press(key);
    await shown("Command").toBe(line);
  }

  await button("Log out staff").click();
  await logIn("hmi");
  await page.getByText("The console needs the admin role.").waitFor();
  await button("Log out hmi").click();
  await logIn("staff");
  await field("Command").waitFor();
  await text("Console output").not.toContain("1500");
});
