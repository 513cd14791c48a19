// The real extension host of VS Code: code-server, opened in headless Chromium, with two extensions installed.
import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { createServer } from "node:https";
import { join } from "node:path";
import { it } from "node:test";
import { installCommands, installPackages, isolate } from "../hosts/isolated.ts";
import { start } from "../hosts/program.ts";
import { CI, npmInstall } from "../tools.mjs";
import { blocks, section } from "./manual.ts";

installCommands({ chromium: "chromium", openssl: "openssl", zip: "zip" });
const modules = installPackages("code-server", ["code-server@4.139.1"], (modules) => {
  // What its install script would do, at the versions that it locks, but with no native addon to compile.
  npmInstall("--package-lock --omit=dev --ignore-scripts", join(modules, "code-server", "lib", "vscode"));
});
isolate(300_000);

const { buildSync } = await import("esbuild");
const { chromium } = await import("playwright-core");
const { freePort } = await import("./backends.ts");
const { folder, listen, liveLogOf, onPath, project, run, until } = await import("./support.ts");

const [RECIPE] = blocks("ts", section("A VS Code extension"));
const PROBE = readFileSync(join(CI, "hosts", "probe-extension.ts"), "utf8");

/** Bundles an extension with telemetry.ts, and returns the path of its package. */
async function packageExtension(name, source) {
  const manifest = {
    name,
    publisher: "checks",
    version: "1.0.0",
    engines: { vscode: "^1.100.0" },
    main: "main.js",
    activationEvents: ["*"],
  };
  const cwd = project({
    "main.ts": source.replace("../../telemetry.ts", "./telemetry.ts"),
    "extension/package.json": JSON.stringify(manifest),
  });
  const options = { bundle: true, minify: true, platform: "node", format: "cjs", external: ["vscode"] };
  const { warnings } = buildSync({ ...options, absWorkingDir: cwd, entryPoints: ["main.ts"], outdir: "extension" });
  assert.deepEqual(warnings, []);
  await run("zip", ["-r", `${name}.vsix`, "extension"], cwd);
  return join(cwd, `${name}.vsix`);
}

/** A collector that asks for a client certificate, and the settings by which to reach it. */
async function tlsCollector(test) {
  // VS Code leaves the agent of a request alone if that goes to localhost or 127.0.0.1.
  const address = "127.0.0.2";
  const cwd = folder();
  for (const name of ["server", "client"]) {
    const key = `-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${name}.key`;
    const args = `req -x509 ${key} -out ${name}.pem -days 1 -subj /CN=${name} -addext subjectAltName=IP:${address}`;
    await run("openssl", args.split(" "), cwd);
  }
  const [key, cert, ca] = ["server.key", "server.pem", "client.pem"].map((name) => readFileSync(join(cwd, name)));
  const clients = [];
  const server = createServer({ key, cert, ca, requestCert: true, rejectUnauthorized: false }, (req, res) => {
    clients.push(req.socket.authorized ? req.socket.getPeerCertificate().subject.CN : "no certificate");
    req.resume().on("end", () => res.end("{}"));
  });
  await once(server.listen(0, address), "listening");
  test.after(() => server.close().closeAllConnections());
  const env = {
    PROBE_EXPORTER_OTLP_ENDPOINT: `https://${address}:${server.address().port}`,
    PROBE_EXPORTER_OTLP_CERTIFICATE: join(cwd, "server.pem"),
    PROBE_EXPORTER_OTLP_CLIENT_KEY: join(cwd, "client.key"),
    PROBE_EXPORTER_OTLP_CLIENT_CERTIFICATE: join(cwd, "client.pem"),
  };
  return { env, clients };
}

/** Installs the packages in a new profile, and opens a window. */
async function openEditor(test, packages, settings) {
  const home = folder();
  const env = { HOME: home, ...settings };
  const codeServer = [join(modules, "code-server"), "--user-data-dir", join(home, "data")];
  await start([...codeServer, ...packages.flatMap((file) => ["--install-extension", file])], home, env).succeeded();

  const address = `127.0.0.1:${await freePort()}`;
  const flags = ["--bind-addr", address, "--auth", "none", "--disable-update-check", "--disable-workspace-trust"];
  const server = start([...codeServer, ...flags], home, env);
  test.after(async () => {
    if (!test.passed) test.diagnostic(server.output());
    await server.stop();
  });
  const browser = await chromium.launch({ executablePath: onPath("chromium"), env: { HOME: home } });
  test.after(() => browser.close());
  await until(() => server.output().includes("HTTP server listening"));
  const page = await browser.newPage();
  await page.goto(`http://${address}`, { timeout: 90_000 });
  return {
    storageOf: (name) => join(home, "data", "User", "globalStorage", `checks.${name}`),
    async closeWindow() {
      await page.goto("about:blank");
      await until(() => server.output().includes("Extension Host Process exited"));
    },
  };
}

it("runs in the extension host of VS Code", async (test) => {
  const received = [];
  const endpoint = await listen(test, async (req, res) => {
    received.push(`${req.url} ${Buffer.concat(await req.toArray())}`);
    res.end("{}");
  });
  const collector = await tlsCollector(test);
  const packages = [await packageExtension("acme", RECIPE), await packageExtension("probe", PROBE)];
  const editor = await openEditor(test, packages, {
    ...collector.env,
    ACME_EXPORTER_OTLP_ENDPOINT: endpoint,
    // So long that only `deactivate` can send.
    ACME_BSP_SCHEDULE_DELAY: "600000",
  });
  const findingsFile = join(editor.storageOf("probe"), "findings.json");
  await until(() => existsSync(findingsFile), 120_000);
  const findings = JSON.parse(readFileSync(findingsFile, "utf8"));
  const activations = () => liveLogOf(editor.storageOf("acme")).filter(({ name }) => name === "activated");

  await test.test("records the activation of the README's extension, in its own storage", async () => {
    await until(() => existsSync(join(editor.storageOf("acme"), "logs", "telemetry")) && activations().length > 0);
    assert.deepEqual(
      activations().map(({ service, category, metadata }) => [service, category, metadata]),
      [["acme", "extension_action", { extensionId: "acme" }]],
    );
  });

  await test.test("sends the client certificate, though VS Code replaces the agent", () => {
    assert.ok(findings.replacesAgent, "VS Code left the agent alone, so this proves nothing");
    assert.deepEqual([findings.exportError, [...new Set(collector.clients)]], [null, ["client"]]);
  });

  await test.test("captures the console, and puts back the very descriptors", () => {
    assert.ok(findings.accessors.includes("log"), "console.log was no accessor, so this proves nothing");
    const messages = liveLogOf(editor.storageOf("probe")).map(({ message }) => message);
    assert.deepEqual([messages, findings.changedByUndo], [["while captured"], []]);
  });

  await test.test("sends what waits when the README's extension is deactivated", async () => {
    assert.deepEqual(received, []);
    await editor.closeWindow();
    const logs = received.filter((request) => request.startsWith("/v1/logs ")).join();
    assert.equal(logs.split('"eventName":"extension_action.activated"').length - 1, 1);
  });
});
