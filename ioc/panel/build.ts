/** Writes the panel to `dist/panel`, where a built IOC looks for it. */
import { mkdir, writeFile } from "node:fs/promises";
import { bundlePanel } from "./bundle.js";

const folder = new URL("../../dist/panel/", import.meta.url);
await mkdir(folder, { recursive: true });
for (const [name, contents] of await bundlePanel()) await writeFile(new URL(name, folder), contents);
