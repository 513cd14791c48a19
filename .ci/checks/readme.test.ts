// The README: its examples run as they are written, and its tables agree with the source.
import assert from "node:assert/strict";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { runInNewContext } from "node:vm";
import { transformSync } from "esbuild";
import * as exported from "../../telemetry.ts";
import { CI, ROOT } from "../tools.mjs";
import { blocks, README, section } from "./manual.ts";
import { modelServer } from "./models.ts";
import { instance, listen, logOf, project, run, TRACEPARENT } from "./support.ts";

const codeIn = (text) => [...text.matchAll(/`(.+?)`/g)].map((match) => match[1]);
const titles = (records) => records.map(({ category, name }) => `${category}.${name}`).sort();
const unchecked = new Set(blocks("ts"));

function recipe(title, index = 0) {
  const code = blocks("ts", section(title))[index];
  unchecked.delete(code);
  return code;
}

const QUICK_START = recipe("# telemetry.ts");

function withPeers(files) {
  const directory = project({ "package.json": '{ "type": "module" }', ...files });
  symlinkSync(join(CI, "node_modules"), join(directory, "node_modules"));
  return directory;
}

/** Runs a program in a shell, and returns its output and its log. */
async function example(code, { files = {}, env = {}, command = "node app.ts" } = {}) {
  const directory = withPeers({ "app.ts": code, ...files });
  const { stdout, stderr } = await run("sh", ["-ec", command], directory, { TMPDIR: directory, ...env });
  assert.equal(stderr, "");
  return { stdout, log: () => logOf(join(directory, "state")) };
}

const modelEnv = async (test) => ({ env: { OPENAI_BASE_URL: await modelServer(test), OPENAI_API_KEY: "none" } });

it("shows the line that its first example writes", async () => {
  const log = (await example(QUICK_START)).log();
  const { traceId, spanId, ...event } = log[0];
  assert.deepEqual(titles(log), ["cache.miss", "log.info", "span.build"]);
  const { id, ts } = JSON.parse(blocks("jsonl")[0]);
  assert.equal(JSON.stringify({ ...event, id, ts }), blocks("jsonl")[0].trim());
});

it("shows the trace of its first example, and is short", async () => {
  const { stdout } = await example(QUICK_START, { command: "node app.ts; node telemetry.ts trace" });
  const withoutFigures = (text) => text.replace(/Trace \w+|[\d.:-]+|[█· ]/g, "");
  assert.equal(withoutFigures(stdout), withoutFigures(blocks("text")[0]));
  assert.ok(Buffer.byteLength(README) <= 30_000, `the README has ${Buffer.byteLength(README)} bytes`);
});

it("has a recipe for the recorder alone", async () => {
  const command = `${codeIn(section("The recorder alone")).find((code) => code.startsWith("sed"))}; node app.ts`;
  assert.deepEqual(titles((await example(recipe("The recorder alone"), { command })).log()), ["backup.finished"]);
});

it("has a recipe for an extension that follows the user's setting", async () => {
  const vscode = `export const env = { isTelemetryEnabled: true, onDidChangeTelemetryEnabled(listener) { env.change = listener; } };`;
  const host = `activate({ globalStorageUri: { fsPath: "state" }, subscriptions: [] });
    for (const on of [false, true]) t.record({ category: "setting", name: String(on) }, vscode.env.change(on));
    await deactivate();`;
  const { log } = await example(recipe("A VS Code").replace('"vscode"', '"./vscode.js"') + host, {
    files: { "vscode.js": vscode },
  });
  assert.deepEqual(titles(log()), ["extension_action.activated", "setting.true"]);
});

it("has a recipe for a hook, whose second start finds the file in the cache", async () => {
  const command = "node app.ts; NODE_DEBUG_NATIVE=COMPILE_CACHE node app.ts 2>&1";
  const { stdout, log } = await example(recipe("A hook"), { command });
  assert.match(stdout, /retrieving transpile cache for .*telemetry\.ts\.+success/);
  assert.deepEqual(titles(log()), ["hook.pre_commit", "hook.pre_commit"]);
});

it("has recipes for a streamed answer", async (test) => {
  const { stdout, log } = await example(recipe("A streamed"), await modelEnv(test));
  const [usage, span] = log();
  assert.deepEqual(
    [stdout, usage.metadata["gen_ai.usage.input_tokens"], usage.spanId],
    ["private answer", 10, span.spanId],
  );
  const [{ name, outcome }] = (await example(recipe("A streamed", 1), await modelEnv(test))).log();
  assert.deepEqual([name, outcome], ["chat gpt-4o", "ok"]);
});

it("has a recipe for the AI SDK", async (test) => {
  const { stdout } = await example(recipe("The AI SDK"), await modelEnv(test));
  assert.match(stdout, /model: 'gpt-4o',\s+calls: 1,\s+inputTokens: 10,/);
});

it("has a recipe for four frameworks, which also passes their types", async () => {
  const code = recipe("Express, Koa");
  const visit = `import { createServer } from "node:http";
    import { getRequestListener } from "@hono/node-server";
    await fastifyApp.ready();
    for (const listener of [expressApp, koaApp.callback(), getRequestListener(honoApp.fetch), fastifyApp.routing]) {
      const server = createServer(listener).listen(0, "127.0.0.1");
      await new Promise((resolve) => server.on("listening", resolve));
      await (await fetch("http://127.0.0.1:" + server.address().port)).text();
      server.close();
    }`;
  const spans = (await example(code + visit)).log().filter(({ type }) => type === "span");
  assert.deepEqual(
    spans.map(({ status }) => status),
    [404, 404, 404, 404],
  );

  // Express and Koa ship no types.
  const typed = `${code.replace(/^.*(express|koa).*\n/gm, "")}import type { Tracer } from "@opentelemetry/api";
    export const tracer: Tracer = t.tracer();`;
  const flags = "--noEmit --strict --skipLibCheck --allowImportingTsExtensions --module nodenext --types node app.ts";
  const typeRoots = ["--typeRoots", join(ROOT, "node_modules", "@types")];
  await run(
    join(ROOT, "node_modules", ".bin", "tsc"),
    [...typeRoots, ...flags.split(" ")],
    withPeers({ "app.ts": typed }),
  );
});

it("has a recipe for a whole program", async (test) => {
  const url = await listen(test, (req, res) => res.end(req.headers.traceparent));
  const program = `import { trace } from "@opentelemetry/api";
    await trace.getTracer("app").startActiveSpan("job", async (span) => span.end(console.log(await (await fetch("${url}")).text())));`;
  const command = codeIn(section("A whole program")).find((code) => code.startsWith("node"));
  const { stdout, log } = await example("", {
    files: { "trace.ts": recipe("A whole program"), "app.js": program },
    command,
  });
  const [client, job] = log();
  assert.deepEqual([client.parentSpanId, stdout], [job.spanId, `00-${job.traceId}-${client.spanId}-03\n`]);
});

it("has a recipe for a test", async () => {
  assert.match((await example(recipe("Tests and hot"))).stdout, /pass 1\n/);
});

it("has a recipe for signals, after which the open span is sent and the process ends by the signal", async (test) => {
  const paths = [];
  const endpoint = await listen(test, (req, res) => req.resume().on("end", () => paths.push(req.url) && res.end("{}")));
  for (const [signal, code] of Object.entries({ SIGINT: 130, SIGTERM: 143 })) {
    const work = `t.startSpan("serve"); setInterval(() => {}, 1000); process.kill(process.pid, "${signal}");`;
    const options = {
      env: { OTEL_EXPORTER_OTLP_ENDPOINT: endpoint },
      command: "exec 2>/dev/null; node app.ts || echo $?",
    };
    const { stdout, log } = await example(recipe("Ctrl-C") + work, options);
    assert.deepEqual([stdout, log().map(({ outcome }) => outcome)], [`${code}\n`, ["interrupted"]]);
  }
  assert.deepEqual(paths, ["/v1/traces", "/v1/traces"]);
});

// next.test.ts runs this one in the real Next.js.
recipe("Next.js");

it("has no example that is not run", () => assert.deepEqual([...unchecked], []));

it("has shell examples that all succeed, in order", async (test) => {
  const paths = [];
  const endpoint = await listen(test, (req, res) => req.resume().on("end", () => paths.push(req.url) && res.end("{}")));
  // `serve` does not end, and has a check of its own.
  const lines = blocks("sh")
    .join("")
    .replace(/^node telemetry\.ts serve.*/m, "")
    .replaceAll("http://localhost:4318", endpoint);
  const directory = project({ "app.ts": QUICK_START });
  const { stdout, stderr } = await run("bash", ["-ec", lines], directory, { TRACEPARENT, OTEL_SERVICE_NAME: "shop" });
  assert.match(stderr, /^telemetry: replayed records of shop \(11\).*\n$/);
  assert.match(
    stdout,
    /cache\.miss.*deploy\.finished.*Trace 4bf92f35.*Operations.*No naming trouble.*Exported.*Forgot 0.*11 sent/s,
  );
  assert.deepEqual(paths.sort(), ["/v1/logs", "/v1/logs", "/v1/traces", "/v1/traces"]);
  assert.equal(logOf(join(directory, "state")).filter(({ name }) => name === "build").length, 3);
});

it("lists every setting of the source, with its option and default", () => {
  const source = readFileSync(join(ROOT, "telemetry.ts"), "utf8");
  const { code } = transformSync(`${source}\nmodule.settings = SETTINGS;`, { loader: "ts", format: "cjs" });
  const module = {};
  runInNewContext(code, { module, process, Buffer, performance });
  const options = source.slice(source.indexOf("export type TelemetryOptions")).split("}>;\n\n")[0];
  const rows = section("Settings").match(/^\| `.*/gm);
  const listed = new Map();
  for (const [, variables, option, fallback] of rows.map((row) => row.split("|").map((cell) => cell.trim()))) {
    const names = codeIn(variables).flatMap((name) => [name.replace("[*_]", "*_"), name.replace("[*_]", "")]);
    for (const name of names) listed.set(name, { option, fallback });
  }
  for (const [key, { variables, fallback }] of Object.values(module.settings).flatMap(Object.entries)) {
    const optionName = key.replace(/^\w+Url$/, "endpoint").replace(/^\w+Headers$/, "headers");
    const option = options.includes(`\n  ${optionName}:`) ? `\`${optionName}\`` : "";
    for (const name of variables) {
      assert.deepEqual(
        listed.get(name),
        { option, fallback: fallback === Number.MAX_SAFE_INTEGER ? "" : String(fallback) },
        name,
      );
      listed.delete(name);
    }
  }
  assert.deepEqual([...listed.keys()], ["TELEMETRY_DISABLED", "OTEL_SDK_DISABLED", "DO_NOT_TRACK", "TELEMETRY_PREFIX"]);
});

it("names every export, method and command", async (test) => {
  const named = new Set(codeIn(section("API").replace(/^```.*?^```/gms, "")).map((code) => /^\w*/.exec(code)[0]));
  const missing = [...Object.keys(exported), ...Object.keys(instance(test))].filter((name) => !named.has(name));
  assert.deepEqual(missing, []);
  const { stdout } = await run(process.execPath, ["telemetry.ts", "--help"], project());
  const commands = stdout.split("\n\n")[1].match(/(?<=^ {2})\w+/gm);
  assert.deepEqual(
    section("Commands")
      .match(/(?<=node telemetry\.ts )\w+/g)
      .sort(),
    commands.sort(),
  );
});
