// `npm start`: measures this project's own files into a temporary state root, then shows what was recorded.
import { execFileSync } from "node:child_process";
import { mkdtempSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { createTelemetry } from "../telemetry.ts";

const project = join(import.meta.dirname, "..");
const stateRoot = mkdtempSync(join(tmpdir(), "telemetry-demo-"));
const t = createTelemetry({ stateRoot, serviceName: "demo", env: {} });

async function measure(file: string): Promise<void> {
  const data = await readFile(join(project, file));
  const gzipped = t.span("gzip", () => gzipSync(data).length);
  t.counter("bytes.read", { unit: "By" }).add(data.length);
  t.record({ category: "file", name: "measured", metadata: { bytes: data.length, gzipped } });
}

const traceId = await t.span("demo", async (span): Promise<string> => {
  t.log.info("starting", { apiKey: "never stored" });
  for (const file of ["telemetry.ts", "package.json", "missing.txt"]) {
    await t.span("measure", { attributes: { file } }, () => measure(file)).catch(() => t.log.warn("skipped", { file }));
  }
  return span.context.traceId;
});
await t.shutdown();

for (const command of [["trace", traceId.slice(0, 8)], ["summary"]]) {
  const args = [...command, "--root", stateRoot];
  console.log(`\n$ node telemetry.ts ${args.join(" ")}\n`);
  execFileSync(process.execPath, [join(project, "telemetry.ts"), ...args], { stdio: "inherit", env: {} });
}
console.log(`\nFor the page: node telemetry.ts serve --root ${stateRoot}`);
