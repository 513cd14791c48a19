// Rows on what it costs to have the library at all: the time to start, and the size of a bundle.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { gzipSync } from "node:zlib";
import { buildSync, transformSync } from "esbuild";
import { CI, ROOT } from "../tools.mjs";
import { BUILT, execute, expectLines, type Figures, medians, newDirectory, rounds, SCALE } from "./harness.ts";
import { report, show } from "./report.ts";

const SOURCE = join(ROOT, "telemetry.ts");
const ONE_EVENT = 'record({ category: "a", name: "b", metadata: { n: 1 } });';
const PINO_SCRIPT = `import { pino } from "pino"; import { randomUUID } from "node:crypto";
  const logger = pino(pino.destination(process.env.TELEMETRY_STATE_ROOT + "/pino.jsonl"));
  logger.info({ id: randomUUID(), category: "a", name: "b", metadata: { n: 1 } });`;

function writeFile(directory: string, name: string, text: string): string {
  writeFileSync(join(directory, name), text);
  return join(directory, name);
}

function telemetryScript(file: string): string {
  return `import { telemetry } from "${pathToFileURL(file)}"; telemetry.${ONE_EVENT}`;
}

function recorderScript(file: string): string {
  return `import { createRecorder } from "${pathToFileURL(file)}"; createRecorder().${ONE_EVENT}`;
}

function compilePartOne(): string {
  const source = readFileSync(SOURCE, "utf8");
  const cut = source.search(/^\/\/ ══ Part 2/m);
  if (cut < 0) throw new Error("telemetry.ts has no banner for Part 2");
  return writeFile(BUILT, "part-1.js", transformSync(source.slice(0, cut), { loader: "ts", format: "esm" }).code);
}

export async function startup(): Promise<void> {
  // Node strips no types under node_modules, so the empty file lies elsewhere.
  const emptyFile = writeFile(newDirectory(), "empty.mts", "export {};\n");
  const sides: Record<string, { script: string; records: number; env?: Record<string, string> }> = {
    bare: { script: "", records: 0 },
    pino: { script: PINO_SCRIPT, records: 1 },
    whole: { script: telemetryScript(join(BUILT, "telemetry.js")), records: 1 },
    part: { script: recorderScript(compilePartOne()), records: 1 },
    source: { script: telemetryScript(SOURCE), records: 1 },
    empty: { script: `import "${pathToFileURL(emptyFile)}";`, records: 0 },
    cached: { script: telemetryScript(SOURCE), records: 1, env: { NODE_COMPILE_CACHE: newDirectory() } },
  };
  const names = Object.keys(sides);
  const roots = Object.fromEntries(names.map((name) => [name, newDirectory()]));
  const run = async (name: string): Promise<Figures> => {
    const file = writeFile(BUILT, `start-${name}.mjs`, sides[name].script);
    const start = performance.now();
    await execute(process.execPath, [file], { TELEMETRY_STATE_ROOT: roots[name], ...sides[name].env });
    return { ms: performance.now() - start };
  };
  // A round that is not timed makes each side's files, and fills the compile cache.
  for (const name of names) await run(name);
  const times = rounds(3) * (SCALE === 1 ? 5 : 1);
  const [bare, pino, whole, part, source, empty, cached] = (await medians(names, times, run)).map(({ ms }) => ms);
  for (const name of names) expectLines(roots[name], sides[name].records * (times + 1));

  const beside = `pino ${show(pino)} ms; bare node ${show(bare)} ms`;
  const share = (part - bare) / (pino - bare);
  report(
    "Start, one event, exit: Part 1, compiled",
    `${show(part)} ms`,
    beside,
    `adds ${show(share)} of what pino adds`,
    ["0.5", part - bare <= (pino - bare) / 2],
  );
  report("The whole file, compiled", `${show(whole)} ms`, beside, `${show(pino / whole)}× as fast`, [
    "1×",
    whole <= pino,
  ]);
  report("The .ts file", `${show(source)} ms`, `an empty .ts ${show(empty)} ms`, "");
  report("The .ts file with NODE_COMPILE_CACHE", `${show(cached)} ms`, "", "");
}

function bundle(contents: string, ignoreAnnotations = false): string {
  const { outputFiles } = buildSync({
    stdin: { contents, resolveDir: CI },
    ignoreAnnotations,
    bundle: true,
    minify: true,
    platform: "node",
    format: "esm",
    write: false,
    logLevel: "error",
  });
  return outputFiles[0].text;
}

function kilobytes(code: string): number {
  return gzipSync(code, { level: 9 }).length / 1000;
}

/** The size of a bundle, once it has shown that it can record. */
async function sizeOfWorking(code: string, scriptFor: (file: string) => string): Promise<number> {
  const root = newDirectory();
  const script = writeFile(root, "script.mjs", scriptFor(writeFile(root, "bundle.mjs", code)));
  await execute(process.execPath, [script], { TELEMETRY_STATE_ROOT: root });
  expectLines(root, 1);
  return kilobytes(code);
}

export async function size(): Promise<void> {
  const recorder = await sizeOfWorking(bundle('export { createRecorder } from "../telemetry.ts"'), recorderScript);
  const whole = await sizeOfWorking(bundle('export * from "../telemetry.ts"'), telemetryScript);
  const commands = await sizeOfWorking(bundle('export * from "../telemetry.ts"', true), telemetryScript);
  const sdk = kilobytes(bundle('export { NodeSDK } from "@opentelemetry/sdk-node"'));
  const pino = kilobytes(bundle('export { pino } from "pino"'));
  const beside = `SDK ${show(sdk)} KB; pino ${show(pino)} KB`;
  report(
    "Bundled, minified, gzipped: createRecorder",
    `${show(recorder)} KB`,
    beside,
    `${show(recorder / sdk)} of it`,
    ["36 KB", recorder <= 36],
  );
  report(
    "The whole file",
    `${show(whole)} KB; ${show(commands)} with the command line`,
    beside,
    `${show(whole / sdk)} of it`,
    ["80 KB", commands <= 80],
  );
}
