// `npm run bench [row…]`: telemetry.ts beside its peers. A missed target is printed; only lost records fail the run.
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { cpus } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { gzipSync } from "node:zlib";
import { buildSync } from "esbuild";
import { CI, ROOT } from "../tools.mjs";
import {
  BUILT,
  execute,
  expect,
  expectLines,
  type Figures,
  logFiles,
  medians,
  newDirectory,
  ROUNDS,
  withReceiver,
  workload,
} from "./harness.ts";

/** Below 1, every count shrinks: for checking that the benchmark works, not for figures. */
const SCALE = Number(process.env.SCALE ?? 1);
const scaled = (count: number): number => Math.ceil((count * SCALE) / 300) * 300;
const exact = (count: number): number => (SCALE === 1 ? count : scaled(count));
const show = (value: number): string => String(Number(value.toPrecision(3)));

function report(work: string, ours: string, beside: string, ratio: string, target?: [string, boolean]): void {
  console.log(
    `| ${work} | ${ours} | ${beside} | ${ratio} | ${target ? `${target[0]}: ${target[1] ? "met" : "**missed**"}` : ""} |`,
  );
}

function reportRate(work: string, count: number, ours: Figures, peer: Figures, name: string, least?: number): void {
  const each = ({ ms }: Figures): string =>
    ms / count < 1e-3 ? `${show((ms / count) * 1e6)} ns` : `${show((ms / count) * 1e3)} µs`;
  const ratio = peer.ms / ours.ms;
  report(
    work,
    each(ours),
    `${name} ${each(peer)}`,
    `${show(ratio)}× as fast`,
    least ? [`${least}×`, ratio >= least] : undefined,
  );
}

async function toDisk(name: string, side: string, count: number): Promise<Figures> {
  const directory = newDirectory();
  const figures = await workload(name, side, count, directory);
  expectLines(directory, name === "disabled" ? 0 : count);
  return figures;
}

async function events(): Promise<void> {
  const count = exact(200_000);
  const modes = ["pino-sync-4k", "pino-sync-64k", "pino-async-64k"];
  const [ours, ...peers] = await medians(["ours", ...modes], (side) => toDisk("events", side, count));
  const best = peers.reduce((a, b) => (a.ms < b.ms ? a : b));
  reportRate("Event, in a burst, until on disk", count, ours, best, modes[peers.indexOf(best)], 2);
}

async function turns(): Promise<void> {
  const count = exact(50_000);
  const [ours, pino] = await medians(["ours", "pino-sync"], (side) => toDisk("turns", side, count));
  reportRate("Event, one a turn", count, ours, pino, "pino-sync", 1);
}

async function spans(): Promise<void> {
  const count = exact(200_000);
  const [ours, sdk] = await medians(["ours", "sdk"], async (side) => {
    const directory = newDirectory();
    const bodies: Buffer[] = [];
    const figures = await withReceiver(
      (body) => bodies.push(body),
      (url) => workload("spans", side, count, directory, url),
    );
    const received = bodies.flatMap((body) =>
      JSON.parse(`${body}`).resourceSpans[0].scopeSpans[0].spans.map((span) => span.spanId),
    );
    expect(`spans from ${side}`, new Set(received).size, count);
    expectLines(directory, side === "ours" ? count : 0);
    return figures;
  });
  reportRate("Span, until received", count, ours, sdk, "SDK", 1.5);
  const share = ours.peakMb / sdk.peakMb;
  report("Peak memory for those", `${show(ours.peakMb)} MB`, `SDK ${show(sdk.peakMb)} MB`, `${show(share)} of it`, [
    "0.5",
    share <= 0.5,
  ]);
}

async function metrics(): Promise<void> {
  const count = scaled(3_000_000);
  for (const [kind, call] of Object.entries({ counter: "counter.add", histogram: "histogram.record" })) {
    const [ours, sdk] = await medians(["ours", "sdk"], async (side) => {
      const figures = await workload(kind, side, count, newDirectory());
      expect(`${kind} total of ${side}`, figures.counted, count);
      return figures;
    });
    reportRate(call, count, ours, sdk, "SDK", 2);
  }
}

async function startup(): Promise<void> {
  const ours = (file: string): string =>
    `import { telemetry } from "${pathToFileURL(file)}"; telemetry.record({ category: "a", name: "b", metadata: { n: 1 } });`;
  const scripts: Record<string, string> = {
    compiled: ours(join(BUILT, "telemetry.js")),
    source: ours(join(ROOT, "telemetry.ts")),
    pino: `import { pino } from "pino"; import { randomUUID } from "node:crypto";
      pino(pino.destination(process.env.TELEMETRY_STATE_ROOT + "/pino.jsonl")).info({ id: randomUUID(), category: "a", name: "b" });`,
  };
  const rounds = ROUNDS * 5;
  const roots = Object.fromEntries(Object.keys(scripts).map((side) => [side, newDirectory()]));
  const run = async (side: string): Promise<Figures> => {
    writeFileSync(join(BUILT, `start-${side}.mjs`), scripts[side]);
    const start = performance.now();
    await execute(process.execPath, [`start-${side}.mjs`], { TELEMETRY_STATE_ROOT: roots[side] });
    return { ms: performance.now() - start };
  };
  const [compiled, source, pino] = await medians(Object.keys(scripts), run, rounds);
  for (const root of Object.values(roots)) expectLines(root, rounds);
  const row = (work: string, { ms }: Figures, target?: [string, boolean]): void =>
    report(work, `${show(ms)} ms`, `pino ${show(pino.ms)} ms`, `${show(pino.ms / ms)}× as fast`, target);
  row("Start, one event, exit: compiled", compiled, ["1×", compiled.ms <= pino.ms]);
  row("The same from the .ts file", source);
}

async function disabled(): Promise<void> {
  const count = scaled(30_000_000);
  const [ours, pino] = await medians(["ours", "pino-sync"], (side) => toDisk("disabled", side, count));
  reportRate("A call when disabled", count, ours, pino, "silent pino");
}

async function reading(): Promise<void> {
  const sizes = { small: exact(10_000), medium: exact(100_000), large: exact(1_000_000) };
  const roots = { small: newDirectory(), medium: newDirectory(), large: newDirectory() };
  for (const [size, count] of Object.entries(sizes)) await workload("fill", "ours", count, roots[size]);
  const read = async (name: string, size: string, expected: number, argument = ""): Promise<Figures> => {
    const figures = await workload(name, "ours", 0, roots[size], argument);
    expect(`${name} of the ${size} log`, figures.counted, expected);
    return figures;
  };

  const [large, small] = await medians(["large", "small"], (size) => read("newest", size, 200));
  const growth = large.ms / small.ms;
  report(
    "Newest 200 of 1,000,000",
    `${show(large.ms)} ms`,
    `of 10,000: ${show(small.ms)} ms`,
    `${show(growth)}× as long`,
    ["2×", growth <= 2],
  );

  const files = logFiles(roots.large);
  const { traceId } = JSON.parse(readFileSync(files[files.length >> 1], "utf8").split("\n")[100]);
  const find = async (side: string): Promise<Figures> => {
    const start = performance.now();
    if (side === "ours") await read("trace", "large", 5, traceId);
    else
      expect(
        "jq's lines",
        (await execute("jq", ["-c", `select(.traceId == "${traceId}")`, ...files])).split("\n").length - 1,
        5,
      );
    return { ms: performance.now() - start };
  };
  const [ours, jq] = await medians(["ours", "jq"], find, Math.min(ROUNDS, 3));
  report("One trace of 1,000,000", `${show(ours.ms)} ms`, `jq ${show(jq.ms)} ms`, `${show(jq.ms / ours.ms)}× as fast`, [
    "10×",
    jq.ms >= 10 * ours.ms,
  ]);

  const [all, tenth] = await medians(
    ["large", "medium"],
    (size) => read("summary", size, sizes[size] * 0.4),
    Math.min(ROUNDS, 3),
  );
  const beside = `of 100,000: ${show(tenth.ms)} ms, ${show(tenth.peakMb)} MB`;
  const met = all.ms <= 11 * tenth.ms && all.peakMb < 200;
  report(
    "Summary of 1,000,000",
    `${show(all.ms)} ms, ${show(all.peakMb)} MB`,
    beside,
    `${show(all.ms / tenth.ms)}× as long`,
    ["linear, 200 MB", met],
  );
  for (const root of Object.values(roots)) rmSync(root, { recursive: true });
}

/** Runs a workload of mixed records against a receiver, and checks that as many arrived as it says it made. */
async function delivered(name: string, side: string, count: number, directory: string): Promise<Figures> {
  let received = 0;
  const onBody = (body: Buffer): void => {
    for (let at = body.indexOf('"spanId"'); at >= 0; at = body.indexOf('"spanId"', at + 1)) received++;
  };
  const figures = await withReceiver(onBody, (url) => workload(name, side, count, directory, url));
  expect(`records received in ${name}`, received, figures.records ?? count);
  rmSync(directory, { recursive: true });
  return figures;
}

async function steady(): Promise<void> {
  const run = async (side: string): Promise<Figures> => {
    const directory = newDirectory();
    await workload("fill", "ours", exact(60_000), directory);
    return delivered("steady", side, Math.max(1, 10 * SCALE), directory);
  };
  const [ours, bare, off] = await medians(["ours", "no-index", "off"], run, Math.min(ROUNDS, 3));
  const stall = ({ stallMs, p999 }: Figures): string => `${show(stallMs)} ms (p99.9 ${show(p999)})`;
  report(
    "Longest stall at 2,000 records/s",
    stall(ours),
    `without index ${stall(bare)}; switched off ${stall(off)}`,
    "",
    ["10 ms", ours.stallMs < 10],
  );
  const cost = `${show((ours.cpuShare - bare.cpuShare) * 500)} µs a record; ${ours.backlog} behind`;
  report(
    "CPU at that load",
    `${show(ours.cpuShare * 100)}%`,
    `without index ${show(bare.cpuShare * 100)}%; switched off ${show(off.cpuShare * 100)}%`,
    cost,
  );
}

async function soak(): Promise<void> {
  const figures = await delivered("soak", "ours", exact(5_000_000), newDirectory());
  expect("records dropped", figures.dropped, 0);
  const at = (when: string): string =>
    `heap ${show(figures[`heap${when}`])} MB, RSS ${show(figures[`rss${when}`])} MB, ${figures[`fds${when}`]} fds`;
  const flat =
    figures.heapLate < figures.heapEarly + 2 &&
    figures.rssLate < figures.rssEarly * 1.15 &&
    figures.fdsLate <= figures.fdsEarly + 3;
  report("After 5,000,000 mixed records", at("Late"), `after 1,000,000: ${at("Early")}`, "", ["flat", flat]);
}

async function size(): Promise<void> {
  const kilobytes = (contents: string, treeShaking = true): number => {
    const options = {
      bundle: true,
      minify: true,
      platform: "node",
      format: "esm",
      write: false,
      logLevel: "error",
    } as const;
    const { outputFiles } = buildSync({
      stdin: { contents, resolveDir: CI },
      ignoreAnnotations: !treeShaking,
      ...options,
    });
    return gzipSync(outputFiles[0].contents, { level: 9 }).length / 1000;
  };
  const ours = kilobytes('export * from "../telemetry.ts"');
  const whole = kilobytes('export * from "../telemetry.ts"', false);
  const sdk = kilobytes('export { NodeSDK } from "@opentelemetry/sdk-node"');
  report(
    "Bundled, minified, gzipped",
    `${show(ours)} KB; ${show(whole)} with the command line`,
    `SDK ${show(sdk)} KB`,
    `${show(ours / sdk)} of it`,
    ["32 KB", ours <= 32],
  );
}

const ROWS: Record<string, () => Promise<void>> = {
  events,
  turns,
  spans,
  metrics,
  startup,
  disabled,
  reading,
  steady,
  soak,
  size,
};
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(ROWS);
const unknown = chosen.find((name) => !Object.hasOwn(ROWS, name));
if (unknown) throw new Error(`there is no row ${unknown}; there are ${Object.keys(ROWS).join(", ")}`);
console.log(`Node ${process.versions.node}, ${cpus().length} × ${cpus()[0].model}, ${ROUNDS} rounds`);
if (SCALE !== 1) console.log(`Counts are scaled by ${SCALE}: these figures only show that the benchmark runs.`);
console.log("\n| Work | telemetry.ts | Beside | Ratio | Target |\n|---|---|---|---|---|");
for (const name of chosen) await ROWS[name]();
