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
import { instance, listen, logOf, project, receiver, run, TRACEPARENT } from "./support.ts";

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

function checkTypes(files) {
  const flags = "--noEmit --strict --skipLibCheck --allowImportingTsExtensions --module nodenext --types node";
  const args = ["--typeRoots", join(ROOT, "node_modules", "@types"), ...flags.split(" "), ...Object.keys(files)];
  return run(join(ROOT, "node_modules", ".bin", "tsc"), args, withPeers(files));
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
  assert.ok(Buffer.byteLength(README) <= 32_000, `the README has ${Buffer.byteLength(README)} bytes`);
});

it("has a recipe for a copy, and gives each copy's size", async () => {
  const text = section("Taking the file");
  const command = `${blocks("sh", text)[0]} node app.ts`;
  const { log } = await example(QUICK_START.replace("./telemetry", "./lib/telemetry"), { command });
  assert.deepEqual(titles(log()), ["cache.miss", "log.info", "span.build"]);
  const rows = [...text.matchAll(/^\| (?:`(\w+)`|not given) .* (\d+) KB \|$/gm)];
  assert.equal(rows.length, 4);
  for (const [, part, stated] of rows) {
    const copy = `node telemetry.ts copy c.ts ${part ? `--up-to ${part}` : ""} >/dev/null 2>&1; wc -c <c.ts`;
    const kilobytes = Number((await example("", { command: copy })).stdout) / 1000;
    assert.ok(Math.abs(kilobytes - stated) < 2, `${part ?? "the whole"} has ${kilobytes} KB, not ${stated}`);
  }
});

const SHIPPED = recipe("A CLI that");

/** Runs the shipped CLI's commands in a shell whose home is its folder. */
function shipped(endpoint, command, more = "") {
  const code = SHIPPED.replace("http://localhost:4318", endpoint) + more;
  return example(code, {
    command: `export HOME="$PWD"; consent() { mkdir -p .acme; touch .acme/consent; }; ${command}`,
  });
}

it("has a recipe for a shipped CLI, which does nothing without consent", async (test) => {
  const { endpoint, bodies } = await receiver(test);
  const { stdout } = await shipped(
    endpoint,
    "node app.ts build --show-telemetry; ls -d .acme 2>/dev/null || echo none",
  );
  assert.deepEqual({ stdout, bodies }, { stdout: "none\n", bodies: [] });
});

it("has a recipe for a shipped CLI, which shows, sends, exports and erases", async (test) => {
  const { endpoint, bodies } = await receiver(test);
  const command = `consent; node app.ts build --show-telemetry 2>&1; cat "$(node app.ts bug-report)"
    rm .acme/consent .acme/telemetry/exports/telemetry/*; node app.ts erase; ! grep -rl compiled .acme`;
  const records = (await shipped(endpoint, command)).stdout.trim().split("\n").map(JSON.parse);
  assert.deepEqual(titles(records), ["log.info", "log.info", "span.build", "span.build"]);
  assert.ok(records.every(({ resource }) => resource["service.version"] === "1.4.0"));
  assert.match(bodies.join(""), /"compiled"/);
});

it("has a recipe for a shipped CLI, which says nothing of an endpoint that never answers", async (test) => {
  const silent = await listen(test, () => {});
  const { stdout } = await shipped(silent, "consent; node app.ts build; grep -rl compiled .acme/telemetry/outbox");
  assert.match(stdout, /\.logs\./);
});

const MCP = {
  client: recipe("An MCP server"),
  server: `import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
    import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
    import { telemetry as t } from "./telemetry.ts";
    const server = new McpServer({ name: "tools", version: "1.0.0" });
    ${recipe("An MCP server", 1)}
    await server.connect(new StdioServerTransport());`,
};

it("has a recipe for an MCP server, which joins its caller's trace and root", async () => {
  const log = (await example(MCP.client, { files: { "server.ts": MCP.server } })).log();
  const { ask, search } = Object.fromEntries(log.map((span) => [span.name, span]));
  assert.deepEqual(
    { spans: log.length, traceId: search.traceId, parent: search.parentSpanId },
    { spans: 2, traceId: ask.traceId, parent: ask.spanId },
  );
  await checkTypes({ "app.ts": MCP.client, "server.ts": MCP.server, "cli.ts": SHIPPED });
});

it("has a recipe for an MCP server, which is off with its parent, as it is not without injectEnv()", async () => {
  const command = `export HOME="$PWD"; TELEMETRY_DISABLED=1 node app.ts; find . -name "*.jsonl" | wc -l`;
  const logFiles = async (client) =>
    Number((await example(client, { files: { "server.ts": MCP.server }, command })).stdout);
  assert.deepEqual(
    { withIt: await logFiles(MCP.client), without: await logFiles(MCP.client.replace(", env: t.injectEnv()", "")) },
    { withIt: 0, without: 1 },
  );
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

it("has a recipe for sessions and prices", async (test) => {
  const { stdout } = await example(recipe("Sessions and prices"), await modelEnv(test));
  const [, input, output, cost] =
    /'chat-7',\s+calls: 1,\s+inputTokens: (\d+),\s+outputTokens: (\d+),.*cost: ([\d.]+)/s.exec(stdout);
  assert.deepEqual({ input, cost: Number(cost) }, { input: "10", cost: (25 + output * 10) / 1e6 });
});

it("has a recipe for four frameworks, which also passes their types", async () => {
  const [use, addHook] = codeIn(section("Servers")).map((call) => call.replace(/^app/, ""));
  const code = `import express from "express";
    import Fastify from "fastify";
    import { Hono } from "hono";
    import Koa from "koa";
    import { telemetry as t } from "./telemetry.ts";
    export const expressApp = express()${use};
    export const koaApp = new Koa()${use};
    export const honoApp = new Hono()${use};
    export const fastifyApp = Fastify()${addHook};\n`;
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
  await checkTypes({ "app.ts": typed });
});

it("has a recipe for a whole program", async (test) => {
  const url = await listen(test, (req, res) => res.end(req.headers.traceparent));
  const program = `import { trace } from "@opentelemetry/api";
    await trace.getTracer("app").startActiveSpan("job", async (span) => span.end(console.log(await (await fetch("${url}")).text())));`;
  const command = codeIn(section("Servers")).find((code) => code.startsWith("node"));
  const { stdout, log } = await example("", {
    files: { "trace.ts": recipe("Servers"), "app.js": program },
    command,
  });
  const [client, job] = log();
  assert.deepEqual([client.parentSpanId, stdout], [job.spanId, `00-${job.traceId}-${client.spanId}-03\n`]);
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
    const { stdout, log } = await example(
      `import { telemetry as t } from "./telemetry.ts"; ${recipe("A CLI that", 1)} ${work}`,
      options,
    );
    assert.deepEqual([stdout, log().map(({ outcome }) => outcome)], [`${code}\n`, ["interrupted"]]);
  }
  assert.deepEqual(paths, ["/v1/traces", "/v1/traces"]);
});

// next.test.ts runs this one in the real Next.js.
recipe("Servers", 1);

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
  assert.match(stderr, /^.* cache\.miss .*\n.* compiled .*\ntelemetry: replayed records of shop \(14\).*\n$/);
  assert.match(
    stdout,
    /cache\.miss.*deploy\.finished.*Trace 4bf92f35.*Operations.*No naming trouble.*Exported.*Forgot 0.*14 sent/s,
  );
  assert.deepEqual(paths.sort(), ["/v1/logs", "/v1/logs", "/v1/traces", "/v1/traces"]);
  assert.equal(logOf(join(directory, "state")).filter(({ name }) => name === "build").length, 4);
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
    (section("Commands") + section("Taking the file")).match(/(?<=node telemetry\.ts )\w+/g).sort(),
    commands.sort(),
  );
});
