import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

/** The panel's files, by name, with every library inside them. */
export async function bundlePanel(): Promise<Map<string, Uint8Array>> {
  const { outputFiles } = await build({
    absWorkingDir: fileURLToPath(new URL(".", import.meta.url)),
    entryPoints: [
      { in: "main.tsx", out: "panel" },
      { in: "style/icon.svg", out: "icon" },
    ],
    loader: { ".svg": "copy" },
    outdir: "out",
    bundle: true,
    minify: true,
    format: "esm",
    target: "es2022",
    write: false,
  });
  return new Map(outputFiles.map((file) => [basename(file.path), file.contents]));
}
