// The file inside strict TypeScript projects, and the package installed outside the checkout.
import assert from "node:assert/strict";
import { cpSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { pathToFileURL } from "node:url";
import { CI, NODE_VERSIONS, nodeBinary, ROOT } from "../tools.mjs";
import { expectMainJob, folder, MAIN_JOB, project, run } from "./support.ts";

const COMPILERS = {
  5.9: join(CI, "node_modules", "typescript-5", "bin", "tsc"),
  current: join(ROOT, "node_modules", "typescript", "bin", "tsc"),
};
const STRICT = {
  target: "ES2022",
  strict: true,
  noUncheckedIndexedAccess: true,
  exactOptionalPropertyTypes: true,
  noImplicitOverride: true,
  noImplicitReturns: true,
  noUnusedLocals: true,
  noUnusedParameters: true,
  noEmit: true,
  types: ["node"],
  typeRoots: [join(ROOT, "node_modules", "@types")],
};
const usage = (from) => `import { createTelemetry, type TelemetryRecord } from "${from}";
  const t = createTelemetry({ endpoint: process.env["URL"] });
  export const answer: number = t.span("s", (span) => span.context.flags);
  export const later: Promise<string> = t.span("s", { kind: "client" }, async () => "");
  export const records: TelemetryRecord[] = t.query({ since: new Date() });
  export function scoped(): void { using span = t.startSpan("s"); span.addEvent("e"); }
  // @ts-expect-error: an event needs a name
  t.record({ category: "a" });`;

const HOSTS = {
  "NodeNext as ESM": ["module", { module: "NodeNext", verbatimModuleSyntax: true }],
  "NodeNext as CommonJS": ["commonjs", { module: "NodeNext", lib: ["ES2022"] }],
  "bundler resolution": ["module", { module: "ESNext", moduleResolution: "bundler", target: "ESNext" }],
};
for (const [version, tsc] of Object.entries(COMPILERS)) {
  for (const [host, [type, options]] of Object.entries(HOSTS)) {
    it(`type-checks under ${host} with TypeScript ${version}`, async () => {
      const cwd = project({
        "package.json": JSON.stringify({ type }),
        "tsconfig.json": JSON.stringify({ compilerOptions: { ...STRICT, skipLibCheck: true, ...options } }),
        "host.ts": usage("./telemetry.js"),
      });
      assert.equal((await run(process.execPath, [tsc], cwd)).stdout, "");
    });
  }

  it(`type-checks under the settings that \`tsc --init\` writes in TypeScript ${version}`, async () => {
    const cwd = project({ "package.json": JSON.stringify({ type: "module" }), "host.ts": usage("./telemetry.js") });
    await run(process.execPath, [tsc, "--init"], cwd);
    const typeRoots = STRICT.typeRoots.join();
    assert.equal((await run(process.execPath, [tsc, "--noEmit", "--typeRoots", typeRoots], cwd)).stdout, "");
  });
}

/** A git repository with what the package is made from, as it is in the working tree. */
async function repository() {
  const cwd = folder();
  const { stdout } = await run("git", ["ls-files", "--cached", "--others", "--exclude-standard"], ROOT);
  for (const file of stdout.trim().split("\n")) cpSync(join(ROOT, file), join(cwd, file));
  const commit = [
    "-c",
    "user.name=check",
    "-c",
    "user.email=check@example.invalid",
    "commit",
    "--no-verify",
    "-m",
    "check",
  ];
  for (const args of [["init"], ["add", "."], commit]) await run("git", args, cwd);
  return cwd;
}

const SOURCES = {
  "npm pack in a fresh clone": async () => {
    const destination = folder();
    await run("npm", ["pack", "--pack-destination", destination], await repository());
    return join(destination, readdirSync(destination)[0]);
  },
  "a git URL": async () => `git+${pathToFileURL(await repository())}`,
};
for (const [source, make] of Object.entries(SOURCES)) {
  it(`installs alone from ${source}, with import, require, types and the bin`, async (test) => {
    const cwd = folder({
      "package.json": "{}",
      "tsconfig.json": JSON.stringify({ compilerOptions: { ...STRICT, module: "Node16", skipLibCheck: true } }),
      "job.mjs": `import { telemetry } from "telemetry.ts"; ${MAIN_JOB}`,
      "job.cjs": `const { telemetry } = require("telemetry.ts"); ${MAIN_JOB}`,
      "esm.mts": usage("telemetry.ts"),
      "cjs.cts": usage("telemetry.ts"),
    });
    await run("npm", ["install", "--no-audit", "--no-fund", await make()], cwd);
    assert.deepEqual(
      readdirSync(join(cwd, "node_modules")).filter((name) => !name.startsWith(".")),
      ["telemetry.ts"],
    );
    for (const node of [process.execPath, nodeBinary(NODE_VERSIONS.compiled)]) {
      for (const file of ["job.mjs", "job.cjs"]) await expectMainJob(test, [node, file], cwd);
    }
    for (const tsc of Object.values(COMPILERS)) await run(process.execPath, [tsc], cwd);
    const { version } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
    assert.equal(
      (await run(join(cwd, "node_modules", ".bin", "telemetry"), ["--version"], cwd)).stdout,
      `${version}\n`,
    );
  });
}
