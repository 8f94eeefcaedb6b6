import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { beforeEach, expect, test, vi } from "vitest";
import { FileStore } from "../../../ioc/state/store.js";
import { databaseOf, memoryLog } from "../../support/database.js";
import { tempFolder } from "../../support/folders.js";

const disk = vi.hoisted(() => ({ full: false, steps: [] }));

vi.mock("node:fs/promises", async (original) => {
  const fs = await original();
  return {
    ...fs,
    rename: (from, to) => fs.rename(from, to).then(() => void disk.steps.push(`rename ${basename(to)}`)),
    async open(path, flags) {
      const file = await fs.open(path, flags);
      const [sync, writeFile] = [file.sync.bind(file), file.writeFile.bind(file)];
      file.sync = () => sync().then(() => void disk.steps.push(`flush ${basename(path)}`));
      file.writeFile = async (text) => {
        await writeFile(disk.full ? text.slice(0, 20) : text);
        if (disk.full) throw Object.assign(new Error("ENOSPC"), { code: "ENOSPC" });
      };
      return file;
    },
  };
});

beforeEach(() => void Object.assign(disk, { full: false, steps: [] }));

const offset = (off) => ({ values: { off }, configured: {} });

test("a save is done only after both files, and then their folder, are flushed", async () => {
  const folder = tempFolder();
  const store = await FileStore.open(folder, memoryLog());
  disk.steps = [];
  store.save("AXIS1", offset(1), () => disk.steps.push("done"));
  await store.close();
  expect(disk.steps.slice(0, 2).sort()).toEqual(["flush state.copy.json.new", "flush state.json.new"]);
  expect(disk.steps.slice(2)).toEqual([
    "rename state.copy.json",
    "rename state.json",
    `flush ${basename(folder)}`,
    "done",
  ]);
});

test("a thousand saves at once share one write, and end in order", async () => {
  const store = await FileStore.open(tempFolder(), memoryLog());
  disk.steps = [];
  const ended = [];
  const numbers = Array.from({ length: 1000 }, (_, i) => i);
  for (const i of numbers) store.save(`AXIS${i % 32}`, offset(i), () => ended.push(i));
  expect(ended).toEqual([]);
  await store.close();
  expect(ended).toEqual(numbers);
  expect(disk.steps.filter((step) => step === "rename state.json")).toHaveLength(1);
});

test("a full disk fails the put with that reason, and the refused value never comes back", async () => {
  const folder = tempFolder();
  const store = await FileStore.open(folder, memoryLog());
  const records = ["A", "B"].map((name) => ({ name, type: "ao", save: true }));
  const { db, put } = databaseOf(records, { store });
  await put("A", 1);
  disk.full = true;
  expect(await put("A", 2)).toMatchObject({ result: "refused", message: expect.stringContaining("the disk is full") });
  expect(db.find("A")?.value).toBe(1);
  expect(readdirSync(folder).sort()).toEqual(["state.copy.json", "state.json"]);
  disk.full = false;
  expect(await put("B", 3)).toMatchObject({ result: "ok" });
  const restarted = databaseOf(records, { store: await FileStore.open(folder, memoryLog()) }).db;
  expect([restarted.find("A")?.value, restarted.find("B")?.value]).toEqual([1, 3]);
});

test("a loss found on a full disk is still a loss at the next start", async () => {
  const folder = tempFolder();
  writeFileSync(join(folder, "state.json"), "{");
  disk.full = true;
  const log = memoryLog();
  await FileStore.open(folder, log);
  expect(log.lines.at(-1)).toContain("settings cannot be saved for now: the disk is full");
  expect(readFileSync(join(folder, "state.json"), "utf8")).toBe("{");
  expect((await FileStore.open(folder, memoryLog())).load("AXIS1")?.lost).toBe(true);
});
