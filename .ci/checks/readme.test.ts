// The README: its examples run as they are written, and its tables agree with the source.
import assert from "node:assert/strict";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { runInNewContext } from "node:vm";
import { transformSync } from "esbuild";
import * as exported from "../../telemetry.ts";
import { CI, ROOT } from "../tools.mjs";
import { instance, listen, logOf, project, run, TRACEPARENT } from "./support.ts";

const README = readFileSync(join(ROOT, "README.md"), "utf8");
const blocks = (language) => [...README.matchAll(new RegExp(`^\`{3}${language}\n(.*?)^\`{3}`, "gms"))].map((m) => m[1]);
const section = (title) => README.split(/^##+ /m).find((text) => text.startsWith(title));
const codeIn = (text) => [...text.matchAll(/`(.+?)`/g)].map((match) => match[1]);
const titles = (records) => records.map(({ category, name }) => `${category}.${name}`).sort();
const [QUICK_START, EXTENSION, API, SERVER, ...unchecked] = blocks("ts");

/** Runs an example, then `more`, and returns its output and its log. */
async function example(code, more = "") {
  const directory = project({ "app.ts": code + more });
  symlinkSync(join(CI, "node_modules"), join(directory, "node_modules"));
  const { stdout, stderr } = await run(process.execPath, ["app.ts"], directory);
  assert.equal(stderr, "");
  return { stdout, log: logOf(join(directory, "state")) };
}

it("shows the line that its first example writes", async () => {
  const { log } = await example(QUICK_START);
  const { traceId, spanId, ...event } = log[0];
  assert.deepEqual(titles(log), ["cache.miss", "log.info", "span.build"]);
  const { id, ts } = JSON.parse(blocks("jsonl")[0]);
  assert.equal(JSON.stringify({ ...event, id, ts }), blocks("jsonl")[0].trim());
});

it("has working examples of an extension, the API and a server", async () => {
  assert.deepEqual(unchecked, []);
  const extension = await example(
    EXTENSION,
    `activate({ globalStorageUri: { fsPath: "state" } }); await deactivate();`,
  );
  assert.deepEqual(extension.log[0].metadata, { extensionId: "acme" });

  const api = await example(API);
  assert.match(api.stdout, /model: 'large'.*cost: 0\.02.*name: 'answer'/s);
  assert.equal(api.log.length, 5);

  const visit = `const server = app.listen(0, "127.0.0.1", async () => {
    const get = (path) => fetch("http://127.0.0.1:" + server.address().port + path).then((res) => res.text());
    await get("/orders/4711");
    console.log(await get("/telemetry/"));
    server.close();
  });`;
  const server = await example(SERVER, visit);
  assert.match(server.stdout, /GET \/orders\/:id/);
  assert.deepEqual(titles(server.log), ["log.info", "metric.http.server.request.duration", "span.GET /orders/:id"]);
});

it("has shell examples that all succeed, in order", async (test) => {
  const paths = [];
  const endpoint = await listen(test, (req, res) => req.resume().on("end", () => paths.push(req.url) && res.end("{}")));
  // `serve` does not end, and has a check of its own.
  const lines = blocks("sh")
    .join("")
    .replace(/^node telemetry\.ts serve.*/m, "")
    .replaceAll("http://localhost:4318", endpoint);
  const directory = project({ "app.ts": QUICK_START });
  const { stdout, stderr } = await run("bash", ["-ec", lines], directory, { TRACEPARENT });
  assert.equal(stderr, "telemetry: no record matches\n");
  assert.match(stdout, /cache\.miss.*Trace 4bf92f35.*Operations.*No naming trouble.*Exported.*0 waiting/s);
  assert.deepEqual(paths.sort(), ["/v1/logs", "/v1/traces", "/v1/traces"]);
  assert.equal(logOf(join(directory, "state")).filter(({ name }) => name === "build").length, 4);
});

it("lists every setting of the source, with its option and default", () => {
  const source = readFileSync(join(ROOT, "telemetry.ts"), "utf8");
  const { code } = transformSync(`${source}\nmodule.settings = SETTINGS;`, { loader: "ts", format: "cjs" });
  const module = {};
  runInNewContext(code, { module, process, Buffer });
  const options = source.slice(source.indexOf("export type TelemetryOptions")).split("}>;\n\n")[0];
  const rows = section("Settings").match(/^\| `.*/gm);
  const listed = new Map();
  for (const [, variables, option, fallback] of rows.map((row) => row.split("|").map((cell) => cell.trim()))) {
    const names = codeIn(variables).flatMap((name) => [name.replace("[*_]", "*_"), name.replace("[*_]", "")]);
    for (const name of names) listed.set(name, { option, fallback });
  }
  for (const [key, { variables, fallback }] of Object.values(module.settings).flatMap(Object.entries)) {
    const option = /Url$/.test(key) ? "`endpoint`" : options.includes(`\n  ${key}:`) ? `\`${key}\`` : "";
    for (const name of variables) {
      assert.deepEqual(listed.get(name), { option, fallback: String(fallback) }, name);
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
