// Part 1 by itself: the file cut off by the README's command, and a bundle that imports only createRecorder.
import assert from "node:assert/strict";
import { copyFileSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { buildSync } from "esbuild";
import { ROOT } from "../tools.mjs";
import { expectMainJob, logOf, MAIN_JOB, project, run } from "./support.ts";

const COMMAND = /sed '.*Part 2.*> recorder\.ts/.exec(readFileSync(join(ROOT, "README.md"), "utf8"))[0];
const OPEN = 'import { createRecorder } from "./recorder.ts"; const telemetry = createRecorder();';

async function cut(files = {}) {
  const cwd = project({ "package.json": '{ "type": "module" }', ...files });
  await run("sh", ["-c", COMMAND], cwd);
  return cwd;
}

it("passes strict tsc", async () => {
  const cwd = await cut();
  copyFileSync(join(cwd, "recorder.ts"), join(cwd, "telemetry.ts"));
  copyFileSync(join(ROOT, "tsconfig.json"), join(cwd, "tsconfig.json"));
  const args = ["--noEmit", "--typeRoots", join(ROOT, "node_modules", "@types")];
  assert.equal((await run(join(ROOT, "node_modules", ".bin", "tsc"), args, cwd)).stdout, "");
});

it("logs and sends all three signals", async (test) => {
  const cwd = await cut({ "job.ts": OPEN + MAIN_JOB });
  assert.equal(await expectMainJob(test, [process.execPath, "job.ts"], cwd), "telemetry.sql is not a function\n");
});

it("rotates, applies retention, and obeys the off switch", async () => {
  const old = join("state", "logs", "telemetry", "app-telemetry-2020-01-01.jsonl");
  const job = `${OPEN} for (let i = 0; i < 30; i++) telemetry.log.info("line");`;
  const cwd = await cut({ "job.ts": job, [old]: "" });
  const files = () => readdirSync(join(cwd, old, ".."));
  await run(process.execPath, ["job.ts"], cwd, { TELEMETRY_DISABLED: "1" });
  assert.deepEqual(files(), ["app-telemetry-2020-01-01.jsonl"]);
  await run(process.execPath, ["job.ts"], cwd, { TELEMETRY_MAX_FILE_BYTES: "1000" });
  assert.deepEqual(
    [existsSync(join(cwd, old)), files().length >= 10, logOf(join(cwd, "state")).length],
    [false, true, 30],
  );
});

it("is all that a bundle of createRecorder holds", async () => {
  const resolveDir = await cut();
  const bundle = (file) => {
    const stdin = { contents: `export { createRecorder } from "./${file}";`, resolveDir };
    const { outputFiles } = buildSync({ stdin, bundle: true, format: "esm", platform: "node", write: false });
    // Left out: the comment that names the file, and the digits that keep apart names which both parts use.
    return outputFiles[0].text.replace(/^\/\/ .*/gm, "").replace(/(?<=[a-z])\d\b/g, "");
  };
  assert.equal(bundle("telemetry.ts"), bundle("recorder.ts"));
});
