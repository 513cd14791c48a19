// What the checks share: scratch folders, child processes, loopback servers, and the main job.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { after, type TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import {
  createTelemetry,
  type Env,
  type Telemetry,
  type TelemetryOptions,
  type TelemetryRecord,
} from "../../telemetry.ts";
import { CI, ROOT } from "../tools.mjs";

export const TRACE_ID = "4bf92f3577b34da6a3ce929d0e0e4736";
export const SPAN_ID = "00f067aa0ba902b7";
export const TRACEPARENT = `00-${TRACE_ID}-${SPAN_ID}-01`;

type Output = { stdout: string; stderr: string };

const scratch = mkdtempSync(join(tmpdir(), "telemetry-check-"));
after(() => rmSync(scratch, { recursive: true, force: true }));

/** A new folder outside the checkout, with these files in it. */
export function folder(files: Record<string, string> = {}): string {
  const directory = mkdtempSync(join(scratch, "f-"));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), content);
  }
  return directory;
}

/** The same, with a copy of telemetry.ts. */
export function project(files: Record<string, string> = {}, name = "telemetry.ts"): string {
  const directory = folder(files);
  copyFileSync(join(ROOT, "telemetry.ts"), join(directory, name));
  return directory;
}

export function peerBinary(name: string): string {
  return join(CI, "node_modules", ".bin", name);
}

export function onPath(name: string): string | undefined {
  const holds = (directory: string): boolean => existsSync(join(directory, name));
  const directory = (process.env.PATH ?? "").split(delimiter).find(holds);
  return directory && join(directory, name);
}

/** Rejects, with all the output, unless the exit code is 0. The caller's telemetry settings are left out. */
export function run(file: string, args: string[], cwd: string, more: Env = {}): Promise<Output> {
  const own = /^(OTEL_|TELEMETRY_|NEON_PILOT_|TRACEPARENT|TRACESTATE|DO_NOT_TRACK|NODE_TEST_)/;
  const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !own.test(name)));
  const env = { ...inherited, TELEMETRY_STATE_ROOT: join(cwd, "state"), ...more };
  return new Promise((resolve, reject) => {
    execFile(file, args, { cwd, env, timeout: 1_800_000, maxBuffer: 2 ** 26 }, (error, stdout, stderr) => {
      if (error) reject(new Error(`${error.message}\n${stdout}`));
      else resolve({ stdout, stderr });
    });
  });
}

export function instance(test: TestContext, options: TelemetryOptions = {}): Telemetry {
  const t = createTelemetry({ stateRoot: folder(), env: {}, ...options });
  test.after(t.shutdown);
  return t;
}

export async function listen(test: TestContext, handler: RequestListener): Promise<string> {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  test.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** A collector that takes every request, and keeps its body. */
export async function receiver(test: TestContext): Promise<{ endpoint: string; bodies: Buffer[] }> {
  const bodies: Buffer[] = [];
  const endpoint = await listen(test, async (req, res) => {
    bodies.push(Buffer.concat(await req.toArray()));
    res.end("{}");
  });
  return { endpoint, bodies };
}

export async function until(condition: () => unknown, ms = 60_000): Promise<void> {
  for (const deadline = Date.now() + ms; !(await condition()); await sleep(20)) {
    assert.ok(Date.now() < deadline, `never came true: ${condition}`);
  }
}

function logTexts(stateRoot: string): string[] {
  const directory = join(stateRoot, "logs", "telemetry");
  return readdirSync(directory).map((name) => readFileSync(join(directory, name), "utf8"));
}

function recordsIn(text: string): TelemetryRecord[] {
  return text.split("\n").flatMap((line) => (line ? JSON.parse(line) : []));
}

export function logOf(stateRoot: string): TelemetryRecord[] {
  return recordsIn(logTexts(stateRoot).join(""));
}

/** The finished lines of a log that another process still writes to. A read may see half of an append. */
export function liveLogOf(stateRoot: string): TelemetryRecord[] {
  return logTexts(stateRoot).flatMap((text) => recordsIn(text.slice(0, text.lastIndexOf("\n") + 1)));
}

/** One record of each type, through a variable `telemetry`, with no flush. It prints what SQLite says. */
export const MAIN_JOB = `
  telemetry.span("job", async () => {
    await new Promise((resolve) => setTimeout(resolve, 1));
    telemetry.record({ category: "app", name: "started", metadata: { password: "hunter2" } });
    telemetry.log.info("working");
    telemetry.counter("jobs").add(1);
    try {
      console.log("indexed", telemetry.sql("SELECT count(*) AS n FROM app_telemetry_events")[0].n, "of", telemetry.query().length);
    } catch (error) {
      console.log(error.message.split(":")[0]);
    }
  });`;

/** Runs a program that does the main job `copies` times, and checks the log and the collector. Returns its output. */
export async function expectMainJob(test: TestContext, command: string[], cwd: string, copies = 1): Promise<string> {
  const { endpoint, bodies } = await receiver(test);
  const root = folder();
  const env = { TELEMETRY_STATE_ROOT: root, OTEL_EXPORTER_OTLP_ENDPOINT: endpoint, TRACEPARENT };
  const { stdout, stderr } = await run(command[0], command.slice(1), cwd, env);
  const received = bodies.join("");
  const log = logOf(root);
  assert.equal(stderr, "");
  const types = ["event", "log", "metric", "span"].flatMap((type) => new Array(copies).fill(type));
  assert.deepEqual(log.map(({ type }) => type).sort(), types);
  for (const { spanId, traceId, parentSpanId } of log.filter(({ type }) => type === "span")) {
    assert.deepEqual([traceId, parentSpanId], [TRACE_ID, SPAN_ID]);
    assert.equal(log.filter((record) => record.spanId === spanId).length, 3);
    assert.equal(received.split(`"traceId":"${TRACE_ID}","spanId":"${spanId}"`).length - 1, 3);
  }
  assert.equal(received.split('"name":"jobs"').length - 1, copies);
  assert.doesNotMatch(received + JSON.stringify(log), /hunter2/);
  return stdout;
}

/** The finished spans, in the order in which they began, once there are `count` of them. One more is a failure. */
export async function spansOf(t: Telemetry, count: number): Promise<TelemetryRecord[]> {
  await until(() => t.query({ type: "span" }).length >= count, 5000);
  await sleep(50);
  const spans = t.query({ type: "span" }).reverse();
  assert.equal(spans.length, count, `spans: ${spans.map(({ name }) => name)}`);
  return spans.sort((a, b) => Number(BigInt(a.startTimeUnixNano) - BigInt(b.startTimeUnixNano)));
}
