/** What each start-up command that concerns a PMAC adds to an IOC. Nothing is run. */
import { settingOf } from "./autosave.js";
import type { Place } from "./notes.js";
import type { Driver, Link, OldIoc } from "./old-ioc.js";

type Command = (ioc: OldIoc, words: readonly string[], place: Place) => void;

const driver = (link: string, place: Place): Driver => ({ link, place, scales: new Map(), encoders: new Map() });

const link =
  (kind: Link["kind"]): Command =>
  (ioc, [name = "", address = ""], place) =>
    ioc.links.set(name, { kind, address, place });

/** Turns a plain TCP port into one that speaks the PMAC's Ethernet packets. */
const addPackets: Command = (ioc, [name = ""]) => {
  const plain = ioc.links.get(name);
  if (plain?.kind === "ascii") ioc.links.set(name, { ...plain, kind: "ethernet" });
};

/** The older driver names a controller by its card number. */
const driverOf = (ioc: OldIoc, name: string): Driver | undefined =>
  ioc.drivers.get(name) ?? ioc.cards.get(Number(name));

const perMotor =
  (table: "scales" | "encoders"): Command =>
  (ioc, [name = "", motor = "", value = ""], place) => {
    const found = driverOf(ioc, name);
    if (found !== undefined && /^\d+$/.test(motor)) found[table].set(Number(motor), { value, place });
    else
      ioc.tell(
        "review",
        place,
        `${name}, ${motor}`,
        "This sets an axis's scale or encoder, but names no known controller and motor",
      );
  };

const pollPeriod =
  (key: "movingMs" | "idleMs"): Command =>
  (ioc, [name = "", ms]) => {
    const found = driverOf(ioc, name);
    if (found !== undefined) found[key] = ms;
  };

const setVariable: Command = (ioc, [name = "", value = ""]) => ioc.environment.set(name, value);
const restore: Command = (ioc, [file = ""], place) => ioc.restoreFiles.set(file, place);

// biome-ignore format: one row for each command
const TABLE: Record<string, Command> = {
  epicsEnvSet: setVariable,
  epicsEnvUnset: (ioc, [name = ""]) => ioc.environment.delete(name),
  putenv: (ioc, [pair = ""], place) => setVariable(ioc, pair.split(/=(.*)/), place),
  pmacAsynIPConfigure: link("ethernet"),
  drvAsynIPPortConfigure: link("ascii"),
  drvAsynPowerPMACPortConfigure: link("ssh"),
  drvAsynSerialPortConfigure: link("serial"),
  pmacAsynIPPortConfigure: addPackets,
  pmacAsynIPPortConfigureEos: addPackets,
  pmacCreateController: (ioc, [port = "", via = "", , , movingMs, idleMs], place) => ioc.drivers.set(port, { ...driver(via, place), movingMs, idleMs }),
  powerPmacCreateController: (ioc, [port = "", via = ""], place) => {
    ioc.links.set(via, { kind: "ssh", address: "", place });
    ioc.drivers.set(port, driver(via, place));
  },
  pmacAsynMotorCreate: (ioc, [via = "", , card], place) => ioc.cards.set(Number(card), driver(via, place)),
  drvAsynMotorConfigure: (ioc, [port = "", type = "", card]) => {
    const found = type.toLowerCase() === "pmacasynmotor" ? ioc.cards.get(Number(card)) : undefined;
    if (found !== undefined) ioc.drivers.set(port, found);
    if (type.toLowerCase() === "pmacasyncoord") ioc.coordinatePorts.add(port);
  },
  pmacCreateCS: (ioc, [port = ""]) => ioc.coordinatePorts.add(port),
  pmacSetAxisScale: perMotor("scales"),
  pmacSetOpenLoopEncoderAxis: perMotor("encoders"),
  pmacSetMovingPollPeriod: pollPeriod("movingMs"),
  pmacSetIdlePollPeriod: pollPeriod("idleMs"),
  pmacCreateCsGroup: (ioc, [, , name = ""], place) => ioc.tell("skipped", place, name, "Coordinate-system groups are not supported"),
  set_pass0_restoreFile: restore,
  set_pass1_restoreFile: restore,
  dbpf: (ioc, [pv = "", value = ""], place) => ioc.puts.push(settingOf(pv, value, place)),
};

/** By their names in lower case. */
export const COMMANDS: ReadonlyMap<string, Command> = new Map(
  Object.entries(TABLE).map(([name, run]) => [name.toLowerCase(), run]),
);
