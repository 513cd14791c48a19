// What `copy` writes, under the tools of a repository that takes it in. Also the cut by sed, which came before it.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { copyFileSync, cpSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { describe, it } from "node:test";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { buildSync, transformSync } from "esbuild";
import { CI, cachedFolder, installPeers, NODE_VERSIONS, nodeBinary, ROOT } from "../tools.mjs";
import { expectMainJob, folder, logOf, MAIN_JOB, project, run } from "./support.ts";

const TOOLS = join(CI, "copy");
const LINT = join(CI, "lint");
const SOURCE = readFileSync(join(ROOT, "telemetry.ts"), "utf8");
const MODULE = { "package.json": '{ "type": "module" }' };
const TSC = join(ROOT, "node_modules", ".bin", "tsc");
const TSC_FLAGS = ["--noEmit", "--typeRoots", join(ROOT, "node_modules", "@types")];

/** Each copy, by the last part that it has, and the methods that this part adds to those of the recorder. */
const ADDED_METHODS = {
  recorder: [],
  bridges: [
    "middleware",
    "fetch",
    "captureHttp",
    "captureOpenTelemetry",
    "tracer",
    "captureConsole",
    "captureErrors",
    "logStream",
  ],
  reader: ["query", "trace", "summary", "sql", "exportBundle", "forget", "maintain"],
  whole: ["routes"],
};
const PARTS = Object.keys(ADDED_METHODS);
const FILES = PARTS.map((part) => `${part}.ts`);

function binary(home: string, name: string): string {
  return join(home, "node_modules", ".bin", name);
}

/** The Python of a venv with the pinned hooks. The venv is moved once it is made, so its scripts would not start. */
function installPython(): string {
  const requirements = join(TOOLS, "requirements.txt");
  const hash = createHash("sha256").update(readFileSync(requirements)).digest("hex").slice(0, 8);
  const venv = cachedFolder(`hooks-${hash}`, (partial) => {
    execFileSync("python3", ["-m", "venv", partial], { stdio: ["ignore", 2, 2] });
    const args = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-r", requirements];
    execFileSync(join(partial, "bin", "python"), args, { stdio: ["ignore", 2, 2] });
  });
  return join(venv, "bin", "python");
}

/** The text of each copy, by its name. */
async function writeCopies(ending: string): Promise<Record<string, string>> {
  const cwd = project(MODULE);
  for (const part of PARTS) {
    const flags = part === "whole" ? [] : ["--up-to", part];
    await run(process.execPath, ["telemetry.ts", "copy", part + ending, ...flags], cwd);
  }
  return Object.fromEntries(PARTS.map((part) => [part + ending, readFileSync(join(cwd, part + ending), "utf8")]));
}

installPeers(TOOLS);
installPeers(LINT);
const PYTHON = installPython();
const COPIES = { ...(await writeCopies(".ts")), ...(await writeCopies(".mjs")) };
const requireTool = createRequire(join(TOOLS, "package.json"));

/** A project with the four copies, these files, and the packages of `home`. */
function host(files: Record<string, string> = {}, home = TOOLS): string {
  const cwd = folder({ ...MODULE, ...COPIES, ...files });
  symlinkSync(join(home, "node_modules"), join(cwd, "node_modules"));
  return cwd;
}

function bundle(contents: string, resolveDir: string, minify = false): string {
  const stdin = { contents, resolveDir };
  return buildSync({ stdin, minify, bundle: true, format: "esm", platform: "node", write: false }).outputFiles[0].text;
}

describe("a pull request", () => {
  const bundles = {
    "bundle.js": bundle('export * from "./telemetry.ts";', ROOT),
    "bundle.min.js": bundle('export * from "./telemetry.ts";', ROOT, true),
  };
  const ALL = [...Object.keys(COPIES), "telemetry.ts", ...Object.keys(bundles)];

  /** Runs a hook on files that are staged in a new repository, as pre-commit does. */
  async function hook(module: string, args: string[], more: Record<string, string> = {}): Promise<string> {
    const cwd = project({ ...COPIES, ...bundles, ...more });
    await run("git", ["init", "--quiet"], cwd);
    await run("git", ["add", "."], cwd);
    return (await run(PYTHON, ["-m", module, ...args], cwd)).stdout;
  }

  for (const name of ["detect_private_key", "end_of_file_fixer", "trailing_whitespace_fixer"]) {
    it(`passes ${name} with each copy, the source and its bundles`, async () => {
      assert.equal(await hook(`pre_commit_hooks.${name}`, ALL), "");
    });
  }

  const checkSize = (...files) => hook("pre_commit_hooks.check_added_large_files", ["--maxkb=500", ...files]);

  it("passes check_added_large_files up to the bridges in TypeScript, and up to the reader in JavaScript", async () => {
    assert.equal(await checkSize("recorder.ts", "bridges.ts", "reader.mjs"), "");
    for (const file of ["bridges.ts", "reader.mjs"]) assert.ok(Buffer.byteLength(COPIES[file]) < 500_000, file);
    await assert.rejects(checkSize("whole.ts"), /whole\.ts .* exceeds 500 KB/);
  });

  it("passes detect-secrets with each copy, the source and its bundles", async () => {
    const planted = { "planted.ts": 'const password = "hunter2";\n' };
    const args = ["scan", "--no-verify", ...ALL, "planted.ts"];
    const { results } = JSON.parse(await hook("detect_secrets", args, planted));
    const { "planted.ts": control, ...found } = results;
    assert.deepEqual({ found, seesPlanted: Boolean(control) }, { found: {}, seesPlanted: true });
  });
});

describe("linters", () => {
  /** Breaks rules of both linters, so that a run in which the copies pass is known to have looked at something. */
  const CONTROL = { "control.ts": "export const loose:any = 1\ndebugger\n" };

  it("ESLint's strict rules say nothing about a copy", async () => {
    const config = `import js from "@eslint/js"; import ts from "typescript-eslint";
      export default [js.configs.recommended, ...ts.configs.strict];`;
    const cwd = host({ ...CONTROL, "eslint.config.js": config }, LINT);
    const eslint = (...args) => run(binary(LINT, "eslint"), ["--max-warnings=0", ...args], cwd);
    // ESLint warns of an `eslint-disable` that hides nothing, and its --fix deletes that, which is an edit.
    assert.equal((await eslint(...FILES)).stdout, "");
    assert.equal((await eslint("--rule", "no-ternary: error", "recorder.ts")).stdout, "");
    await assert.rejects(eslint("control.ts"), /no-explicit-any/);
  });

  it("Biome neither faults nor rewrites a copy, with its own defaults", async () => {
    const cwd = host({ ...CONTROL, "biome.json": "{}\n" });
    const biome = (...args) => run(binary(ROOT, "biome"), [...args, "--error-on-warnings"], cwd);
    await biome("ci", ...Object.keys(COPIES));
    await biome("check", "--write", "--unsafe", ...FILES);
    const rewritten = FILES.filter((file) => readFileSync(join(cwd, file), "utf8") !== COPIES[file]);
    assert.deepEqual(rewritten, []);
    await assert.rejects(biome("ci", "control.ts"), /noDebugger/);
  });
});

describe("compilers and bundlers", () => {
  it("Babel compiles each copy, and warns only of the size of the two that the README names", async () => {
    const script = `import { transformFileSync } from "@babel/core";
      for (const file of process.argv.slice(2)) transformFileSync(file, { presets: ["@babel/preset-typescript"] });`;
    const { stderr } = await run(process.execPath, ["compile.js", ...FILES], host({ "compile.js": script }));
    const warned = [...stderr.matchAll(/(\w+\.ts) as it exceeds the max of 500KB/g)].map(([, file]) => file);
    assert.deepEqual(warned, ["reader.ts", "whole.ts"]);
    assert.equal(stderr.split("\n").filter(Boolean).length, warned.length, stderr);
  });

  it("webpack leaves out the commands, and all but the recorder if only that is imported", async (test) => {
    const cwd = host({
      "recorder.js": `import { createRecorder } from "./lib.js"; const telemetry = createRecorder(); ${MAIN_JOB}`,
      "whole.js": `import { telemetry } from "./lib.js"; ${MAIN_JOB}`,
    });
    // As a loader would: only the types go, and the comments that mark a call as pure stay.
    const babel = requireTool("@babel/core");
    const options = { cwd, filename: "whole.ts", presets: ["@babel/preset-typescript"], compact: false };
    writeFileSync(join(cwd, "lib.js"), babel.transformSync(COPIES["whole.ts"], options).code);
    const signs = { bridges: "undici:request:create", reader: "CREATE TABLE", page: "<html", commands: "Usage: node" };
    const partsIn = (text) => Object.keys(signs).filter((part) => text.includes(signs[part]));
    assert.deepEqual(partsIn(SOURCE), Object.keys(signs));

    for (const [entry, parts] of Object.entries({ recorder: [], whole: ["bridges", "reader", "page"] })) {
      const output = { path: join(cwd, "dist"), filename: `${entry}.cjs` };
      const config = { mode: "production", target: "node", context: cwd, entry: `./${entry}.js`, output };
      const { errors, warnings } = (await promisify(requireTool("webpack"))(config)).toJson("errors-warnings");
      const file = join(output.path, output.filename);
      assert.deepEqual(
        { errors, warnings, parts: partsIn(readFileSync(file, "utf8")) },
        { errors: [], warnings: [], parts },
      );
      await expectMainJob(test, [process.execPath, file], cwd);
    }
  });

  it("strict tsc passes each copy, whose types show exactly the methods that it has", async () => {
    const cwd = host();
    const uses: Record<string, string> = {};
    const expected: string[] = [];
    for (const part of PARTS) {
      const { telemetry, createRecorder, createTelemetry } = await import(pathToFileURL(join(cwd, `${part}.ts`)).href);
      const options = { stateRoot: join(cwd, "state"), env: {} };
      const own = createTelemetry(options);
      expected.push(...(part === "recorder" ? Object.keys(createRecorder(options)) : ADDED_METHODS[part]));
      for (const view of [telemetry, own, own.child({}), own.child({}).child({})]) {
        assert.deepEqual(Object.keys(view).sort(), expected.toSorted(), part);
      }
      // An object literal may have no key too many and none too few.
      const methods = `{ ${expected.map((name) => `${name}: true`).join(", ")} }`;
      const views = ["telemetry", "createTelemetry()", "telemetry.child({})", "createTelemetry().child({}).child({})"];
      uses[`use-${part}.ts`] = `import { createTelemetry, type Telemetry, telemetry } from "./${part}.js";
        declare function has<T>(view: T, methods: Record<NoInfer<Exclude<keyof T, symbol>>, true>): void;
        declare const named: Telemetry;
        ${["named", ...views].map((view) => `has(${view}, ${methods});`).join("\n")}`;
    }
    const tsconfig = JSON.stringify({ extends: join(ROOT, "tsconfig.json"), files: Object.keys(uses) });
    assert.equal((await run(TSC, TSC_FLAGS, host({ ...uses, "tsconfig.json": tsconfig }))).stdout, "");
  });
});

describe("the host's coverage stays at 100%", () => {
  const APP = `${PARTS.map((part) => `import { telemetry as ${part} } from "./${part}.ts";`).join("\n")}
    export function add(a: number, b: number): number {
      for (const t of [${PARTS}]) t.log.info("adding");
      return a + b;
    }\n`;
  const withTest = (runner) =>
    host({
      "app.ts": APP,
      "app.test.ts": `import { test } from "${runner}"; import { add } from "./app.ts"; test("adds", () => { add(1, 2); });`,
    });

  function expectFull(cwd: string): void {
    const { total } = JSON.parse(readFileSync(join(cwd, "coverage", "coverage-summary.json"), "utf8"));
    const { lines, statements, functions, branches } = total;
    assert.ok(lines.total > 0);
    assert.deepEqual(
      { lines: lines.pct, statements: statements.pct, functions: functions.pct, branches: branches.pct },
      { lines: 100, statements: 100, functions: 100, branches: 100 },
    );
  }

  for (const provider of ["v8", "istanbul"]) {
    it(`under Vitest with ${provider}`, async () => {
      const cwd = withTest("vitest");
      const flags = ["--coverage", `--coverage.provider=${provider}`, "--coverage.reporter=json-summary"];
      await run(binary(TOOLS, "vitest"), ["run", "--no-cache", ...flags], cwd);
      expectFull(cwd);
    });
  }

  it("under c8", async () => {
    const cwd = withTest("node:test");
    await run(binary(TOOLS, "c8"), ["--reporter=json-summary", process.execPath, "app.test.ts"], cwd);
    expectFull(cwd);
  });

  it("under Node's own", async () => {
    const least = ["lines", "branches", "functions"].map((kind) => `--test-coverage-${kind}=100`);
    const args = ["--test", "--experimental-test-coverage", ...least, "app.test.ts"];
    assert.match((await run(process.execPath, args, withTest("node:test"))).stdout, /app\.ts +\| +100/);
  });
});

describe("a copy", () => {
  for (const part of PARTS) {
    it(`logs and sends all three signals: ${part}`, async (test) => {
      const cwd = host({ "job.ts": `import { telemetry } from "./${part}.ts"; ${MAIN_JOB}` });
      const reads = part === "reader" || part === "whole";
      const printed = await expectMainJob(test, [process.execPath, "job.ts"], cwd);
      assert.match(printed, reads ? /^indexed 2 of 2\n$/ : /^telemetry\.sql is not a function\n$/);
    });
  }

  for (const part of PARTS) {
    it(`in JavaScript has the code of the TypeScript copy, and logs and sends on each Node: ${part}`, async (test) => {
      const minified = (file, loader) =>
        transformSync(COPIES[file], { loader, minifyWhitespace: true, legalComments: "none" }).code;
      assert.ok(minified(`${part}.mjs`, "js") === minified(`${part}.ts`, "ts"));
      const cwd = host({ "job.mjs": `import { telemetry } from "./${part}.mjs"; ${MAIN_JOB}` });
      for (const version of Object.values(NODE_VERSIONS))
        await expectMainJob(test, [nodeBinary(version), "job.mjs"], cwd);
    });
  }

  it("in JavaScript is written without a warning by each Node that strips types", async () => {
    for (const version of [NODE_VERSIONS.oldest, NODE_VERSIONS.newest]) {
      const cwd = project(MODULE);
      assert.equal((await run(nodeBinary(version), ["telemetry.ts", "copy", "c.mjs"], cwd)).stderr, "");
      await run(nodeBinary(NODE_VERSIONS.compiled), ["c.mjs", "record", "a", "b"], cwd);
      assert.equal(logOf(join(cwd, "state")).length, 1);
    }
  });

  it("with fewer parts stays silent in a host's bundle, also if that keeps the last statement", async (test) => {
    const cwd = host({ "job.mjs": `import { telemetry } from "./bridges.mjs"; ${MAIN_JOB}` });
    for (const ignoreAnnotations of [false, true]) {
      const outfile = join(cwd, "dist", "bridges.mjs");
      buildSync({
        entryPoints: [join(cwd, "job.mjs")],
        outfile,
        ignoreAnnotations,
        bundle: true,
        format: "esm",
        platform: "node",
      });
      await expectMainJob(test, [process.execPath, outfile], cwd);
    }
  });

  it("is the same from `npx telemetry copy` of the packed package", async () => {
    const checkout = folder();
    const sources = ["package.json", "tsconfig.json", "telemetry.ts", ".ci/build.mjs", ".ci/tools.mjs"];
    for (const file of sources) cpSync(join(ROOT, file), join(checkout, file));
    symlinkSync(join(ROOT, "node_modules"), join(checkout, "node_modules"));
    const packed = folder();
    await run("npm", ["pack", "--pack-destination", packed], checkout);
    const cwd = folder(MODULE);
    await run("npm", ["install", "--no-audit", "--no-fund", join(packed, readdirSync(packed)[0])], cwd);
    for (const [file, flags] of Object.entries({
      "whole.ts": [],
      "whole.mjs": [],
      "reader.ts": ["--up-to", "reader"],
    })) {
      // With --no, npx runs the installed command or none.
      await run("npx", ["--no", "--", "telemetry", "copy", `lib/${file}`, ...flags], cwd);
      assert.ok(readFileSync(join(cwd, "lib", file), "utf8") === COPIES[file], `${file} differs`);
    }
    const command = [join(cwd, "node_modules", "telemetry.ts", "dist", "telemetry.js"), "copy", "old.mjs"];
    await assert.rejects(run(nodeBinary(NODE_VERSIONS.compiled), command, cwd), /needs Node 22\.13 or later/);
  });
});

describe("the cut by sed", () => {
  const COMMAND = String.raw`sed '/^\/\/ ══ Part 2/,$d' telemetry.ts > recorder.ts`;
  const OPEN = 'import { createRecorder } from "./recorder.ts"; const telemetry = createRecorder();';

  async function cut(files: Record<string, string> = {}): Promise<string> {
    const cwd = project({ ...MODULE, ...files });
    await run("sh", ["-c", COMMAND], cwd);
    return cwd;
  }

  it("passes strict tsc", async () => {
    const cwd = await cut();
    copyFileSync(join(cwd, "recorder.ts"), join(cwd, "telemetry.ts"));
    copyFileSync(join(ROOT, "tsconfig.json"), join(cwd, "tsconfig.json"));
    assert.equal((await run(TSC, TSC_FLAGS, cwd)).stdout, "");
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
    const cwd = await cut();
    // Left out: the comment that names the file, and the digits that keep apart names which both parts use.
    const bundleOf = (file) =>
      bundle(`export { createRecorder } from "./${file}";`, cwd)
        .replace(/^\/\/ .*/gm, "")
        .replace(/(?<=[a-z])\d\b/g, "");
    assert.equal(bundleOf("telemetry.ts"), bundleOf("recorder.ts"));
  });
});
