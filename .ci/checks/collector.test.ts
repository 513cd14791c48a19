// The real OpenTelemetry Collector. It answers 200 to fields that it ignores, so what it decoded is read back.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { cpSync, existsSync, readFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { before, describe, it } from "node:test";
import { CACHE, CI } from "../tools.mjs";
import { folder, instance, logOf, onPath, project, run, SPAN_ID, TRACE_ID, TRACEPARENT, until } from "./support.ts";

const skip = !onPath("go") && !onPath("otelcol") && "neither go nor otelcol is on the PATH";
if (skip) console.error(`\n!!! SKIPPED: nothing was checked against the real Collector, since ${skip}.\n`);

async function build() {
  const source = join(CI, "collector");
  const hash = createHash("sha256");
  for (const name of ["go.mod", "main.go"]) hash.update(readFileSync(join(source, name)));
  const directory = join(CACHE, `otelcol-${hash.digest("hex").slice(0, 12)}`);
  if (!existsSync(join(directory, "otelcol"))) {
    cpSync(source, directory, { recursive: true });
    await run("go", ["mod", "tidy"], directory);
    await run("go", ["build", "-buildvcs=false", "-o", "otelcol", "."], directory);
  }
  return join(directory, "otelcol");
}

async function collector(test, binary) {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  const pipeline = { receivers: ["otlp"], exporters: ["file"] };
  const config = {
    receivers: { otlp: { protocols: { http: { endpoint: `127.0.0.1:${port}` } } } },
    exporters: { file: { path: "out.jsonl", append: true } },
    service: {
      telemetry: { metrics: { level: "none" }, logs: { level: "error" } },
      pipelines: { traces: pipeline, metrics: pipeline, logs: pipeline },
    },
  };
  const cwd = folder({ "config.yaml": JSON.stringify(config) });
  const url = `http://127.0.0.1:${port}`;
  let child = null;
  test.after(() => child?.kill("SIGKILL"));
  return {
    url,
    async start() {
      child = spawn(binary, ["--config", "config.yaml"], { cwd, stdio: ["ignore", "ignore", "inherit"] });
      await until(() => fetch(url).then(Boolean, () => false));
    },
    stop: () => child.kill() && once(child, "exit"),
    /** The resource groups of one signal, as the Collector wrote them out again. */
    decoded: (key) =>
      readFileSync(join(cwd, "out.jsonl"), "utf8")
        .trim()
        .split("\n")
        .flatMap((line) => JSON.parse(line)[key] ?? []),
  };
}

const text = (stringValue) => ({ stringValue });
const pairs = (object) => Object.entries(object).map(([key, value]) => ({ key, value }));

describe("the OpenTelemetry Collector", { skip }, () => {
  let binary = "";
  before(async () => {
    binary = onPath("go") ? await build() : onPath("otelcol");
  });

  it("decodes every signal and every kind of value as it was meant", async (test) => {
    const otel = await collector(test, binary);
    await otel.start();
    const env = { TRACEPARENT, TRACESTATE: "a=1", OTEL_EXPORTER_OTLP_COMPRESSION: "gzip" };
    const t = instance(test, { env, endpoint: otel.url, serviceName: "shop" });
    const given = {
      text: 'é"😀\n',
      int: -(2 ** 53) + 1,
      real: 0.1,
      yes: true,
      nan: Number.NaN,
      none: null,
      list: [1, "a"],
      map: { a: { b: 1 } },
    };
    const values = {
      text: text('é"😀\n'),
      int: { intValue: "-9007199254740991" },
      real: { doubleValue: 0.1 },
      yes: { boolValue: true },
      nan: text("NaN"),
      none: {},
      list: { arrayValue: { values: [{ intValue: "1" }, text("a")] } },
      map: { kvlistValue: { values: pairs({ a: { kvlistValue: { values: pairs({ b: { intValue: "1" } }) } } }) } },
    };
    const link = { traceId: "1".repeat(32), spanId: "2".repeat(16), flags: 1, traceState: "b=2" };
    const links = [{ context: link, attributes: { n: 1 } }, {}];
    const span = t.startSpan("charge", { kind: "producer", startTime: 1747224000123456789n, attributes: given, links });
    span.addEvent("retry", { n: 2 }).setStatus("error", "declined").end(1747224000987654321n);
    t.record({ category: "cart", name: "paid", sessionId: "s", durationMs: 1.5, metadata: given });
    t.log.warn("careful");
    t.counter("sold", { unit: "{item}", description: "Items sold." }).add(2, { shop: "a" });
    t.upDownCounter("open").add(-1);
    t.gauge("heat").set(0.5);
    for (const value of [1, 5, 50]) t.histogram("size", { buckets: [2, 10], unit: "By" }).record(value);
    assert.equal(await t.flush(), true);
    await otel.stop();

    const record = (name) => t.query({ name })[0];
    const timeOf = (name) => `${Date.parse(record(name).ts)}000000`;
    const [{ resource, scopeSpans }] = otel.decoded("resourceSpans");
    const { "service.instance.id": id, ...named } = Object.fromEntries(
      resource.attributes.map(({ key, value }) => [key, value.stringValue]),
    );
    assert.match(id, /^[\da-f-]{36}$/);
    assert.deepEqual(named, {
      "service.name": "shop",
      "telemetry.sdk.name": "telemetry.ts",
      "telemetry.sdk.language": "nodejs",
      "telemetry.sdk.version": t.status().version,
      "process.runtime.name": "nodejs",
      "process.runtime.version": process.versions.node,
    });
    assert.deepEqual(scopeSpans[0].scope, { name: "telemetry.ts", version: t.status().version });
    assert.deepEqual(scopeSpans[0].spans, [
      {
        traceId: TRACE_ID,
        spanId: span.context.spanId,
        traceState: "a=1",
        parentSpanId: SPAN_ID,
        flags: 1,
        name: "charge",
        kind: 4,
        startTimeUnixNano: "1747224000123456789",
        endTimeUnixNano: "1747224000987654321",
        attributes: pairs({ ...values, "telemetry.truncated": { boolValue: true } }),
        events: [
          {
            timeUnixNano: record("charge").events[0].timeUnixNano,
            name: "retry",
            attributes: pairs({ n: { intValue: "2" } }),
          },
        ],
        links: [{ ...link, attributes: pairs({ n: { intValue: "1" } }) }],
        droppedLinksCount: 1,
        status: { code: 2, message: "declined" },
      },
    ]);

    const common = (name) => ({
      timeUnixNano: timeOf(name),
      observedTimeUnixNano: timeOf(name),
      traceId: TRACE_ID,
      spanId: SPAN_ID,
      flags: 1,
    });
    const attributes = pairs({
      ...values,
      "session.id": text("s"),
      source: text("server"),
      duration_ms: { doubleValue: 1.5 },
    });
    assert.deepEqual(otel.decoded("resourceLogs")[0].scopeLogs[0].logRecords, [
      {
        ...common("paid"),
        severityNumber: 9,
        severityText: "INFO",
        eventName: "cart.paid",
        body: text("cart.paid"),
        attributes,
      },
      { ...common("warn"), severityNumber: 13, severityText: "WARN", body: text("careful") },
    ]);

    const points = (name, fields) => ({
      dataPoints: [{ startTimeUnixNano: record(name).startTimeUnixNano, timeUnixNano: timeOf("sold"), ...fields }],
    });
    const cumulative = { aggregationTemporality: 2 };
    const sold = points("sold", { asDouble: 2, attributes: pairs({ shop: text("a") }) });
    const sizes = points("size", {
      count: "3",
      sum: 56,
      min: 1,
      max: 50,
      bucketCounts: ["1", "1", "1"],
      explicitBounds: [2, 10],
    });
    assert.deepEqual(otel.decoded("resourceMetrics")[0].scopeMetrics[0].metrics, [
      { name: "sold", unit: "{item}", description: "Items sold.", sum: { ...sold, ...cumulative, isMonotonic: true } },
      { name: "open", sum: { ...points("open", { asDouble: -1 }), ...cumulative } },
      { name: "heat", gauge: points("heat", { asDouble: 0.5 }) },
      { name: "size", unit: "By", histogram: { ...sizes, ...cumulative } },
    ]);
  });

  it("gets every span though it is stopped in mid-run and started again", async (test) => {
    const otel = await collector(test, binary);
    await otel.start();
    const stateRoot = folder();
    const t = instance(test, {
      stateRoot,
      endpoint: otel.url,
      env: { OTEL_BSP_SCHEDULE_DELAY: "10" },
      onError: () => {},
    });
    const load = setInterval(() => Array.from({ length: 20 }, () => t.span("s", () => {})), 10);
    test.after(() => clearInterval(load));
    await until(() => t.status().export.traces.sent > 1000);
    await otel.stop();
    await until(() => t.status().export.traces.waiting > 1000);
    const job =
      'import { telemetry } from "./telemetry.ts"; for (let i = 0; i < 100; i++) telemetry.span("s", () => {}); process.exit();';
    const env = { TELEMETRY_STATE_ROOT: stateRoot, OTEL_EXPORTER_OTLP_ENDPOINT: otel.url };
    await run(process.execPath, ["job.ts"], project({ "job.ts": job }), env);
    await otel.start();
    clearInterval(load);
    await until(() => t.status().export.traces.waiting === 0);
    await otel.stop();

    const arrived = otel
      .decoded("resourceSpans")
      .flatMap(({ scopeSpans }) => scopeSpans[0].spans.map(({ spanId }) => spanId));
    const recorded = logOf(stateRoot).map(({ spanId }) => spanId);
    test.diagnostic(`${recorded.length} spans recorded, ${arrived.length} arrived`);
    assert.deepEqual([...new Set(arrived)].sort(), recorded.sort());
  });
});
