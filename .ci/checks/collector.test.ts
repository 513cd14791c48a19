// The real OpenTelemetry Collector. It answers 200 to fields that it ignores, so what it decoded is read back.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { cpSync, existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { before, describe, it } from "node:test";
import { CACHE, CI } from "../tools.mjs";
import { CONTENT_TYPES, freePort, relay } from "./backends.ts";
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
  const port = await freePort();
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

function assertAllTakenAs(protocol, seen) {
  const expected = ["logs", "metrics", "traces"].map((signal) => `/v1/${signal} ${CONTENT_TYPES[protocol]} 200`);
  assert.deepEqual([...new Set(seen)].sort(), expected);
}

const ROUNDS = 150;
/** Where a varint gets a byte longer, and where 32 bits, a safe integer, 64 bits and a double end. */
const EDGES = [0, 7, 14, 21, 28, 31, 32, 35, 42, 49, 53, 63, 64].flatMap((bits) => [2 ** bits - 1, 2 ** bits]);
const REALS = [0.1, 1e-7, 1e21, Number.MIN_VALUE, Number.MAX_VALUE];
/** Characters of one to four bytes, those that JSON escapes, and half of a surrogate pair. */
const LETTERS = ["a", "Z", " ", "é", "ж", "大", "😀", '"', "\\", "\n", "\0", "\u2028", "\ud83d"];

/** Each round makes two spans, an event, a log and four metrics. A seed gives the same values, but new ids. */
function recordAtRandom(t, seed) {
  let draws = 0;
  const random = () => createHash("sha256").update(`${seed} ${draws++}`).digest().readUInt32BE() / 2 ** 32;
  const below = (limit) => Math.floor(random() * limit);
  const pick = (choices) => choices[below(choices.length)];
  const some = (most, make) => Array.from({ length: below(most + 1) }, () => make());
  const hex = (length) => Array.from({ length }, () => below(16).toString(16)).join("");
  const size = () => pick([0, pick(EDGES), pick(REALS), below(2 ** below(54)), random() * 1000]);
  const number = () => pick([1, -1]) * size();
  const word = () => some(6, () => pick(LETTERS)).join("");
  const string = () => word().repeat(pick([1, 1, 1, 1, 20, 600]));
  const object = (depth = 3) => Object.fromEntries(some(4, () => [word(), value(depth - 1)]));
  const value = (depth) => {
    const flat = [number, number, string, () => pick([true, false, null, "", [], {}, 2n ** 63n, Number.NaN])];
    return pick(depth > 0 ? [...flat, () => object(depth), () => some(4, () => value(depth - 1))] : flat)();
  };
  const context = () => ({ traceId: hex(32), spanId: hex(16), flags: pick([1, 3]), traceState: pick(["", "a=1,b=2"]) });

  for (let round = 0; round < ROUNDS; round++) {
    const startTime = 1_700_000_000_000_000_000n + BigInt(below(2 ** 53));
    const span = t.startSpan(`span ${word()}`, {
      kind: pick(["internal", "server", "client", "producer", "consumer"]),
      parent: pick([undefined, context()]),
      startTime,
      attributes: object(),
      links: some(3, () => ({ context: pick([context(), context(), undefined]), attributes: object() })),
    });
    for (const name of some(3, word)) span.addEvent(`event ${name}`, object());
    if (random() < 0.3) span.setStatus("error", string());
    span.end(startTime + BigInt(below(2 ** 40)));

    t.span("parent", () => {
      t.record({ category: "random", name: `event ${word()}`, value: number(), metadata: object() });
      t.log[pick(["trace", "debug", "info", "warn", "error", "fatal"])](string(), object());
    });

    const about = { unit: pick(["", "By", "µs"]), description: word() };
    const buckets = [...new Set([number(), ...some(20, number)])].sort((a, b) => a - b);
    for (const labels of [{}, ...some(2, () => ({ [`k${word()}`]: pick([word(), number(), false]) }))]) {
      // Values are divided, so that no sum overflows.
      t.counter(`counter.${round}`, about).add(1 + size() / 4, labels);
      t.upDownCounter(`level.${round}`, about).add(number() / 4 || -1, labels);
      t.gauge(`gauge.${round}`, about).set(number(), labels);
      for (const measured of [number(), ...some(3, number)]) {
        t.histogram(`histogram.${round}`, { ...about, buckets }).record(measured / 16, labels);
      }
    }
  }
}

describe("the OpenTelemetry Collector", { skip }, () => {
  let binary = "";
  before(async () => {
    binary = onPath("go") ? await build() : onPath("otelcol");
  });

  async function decodesAsMeant(test, protocol) {
    const otel = await collector(test, binary);
    await otel.start();
    const { url, seen } = await relay(test, otel.url);
    const env = { TRACEPARENT, TRACESTATE: "a=1", OTEL_EXPORTER_OTLP_COMPRESSION: "gzip" };
    const t = instance(test, { env, endpoint: url, protocol, serviceName: "shop" });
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
    assertAllTakenAs(protocol, seen);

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

    const [{ logRecords }] = otel.decoded("resourceLogs")[0].scopeLogs;
    const [paidAt, warnedAt] = logRecords.map(({ timeUnixNano }) => timeUnixNano);
    // Each has a time of its own, within the millisecond of its line.
    assert.deepEqual(
      [paidAt, warnedAt].map((nanos) => `${nanos.slice(0, -6)}000000`),
      ["paid", "warn"].map(timeOf),
    );
    assert.ok(paidAt < warnedAt);
    const common = (nanos) => ({
      timeUnixNano: nanos,
      observedTimeUnixNano: nanos,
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
    assert.deepEqual(logRecords, [
      {
        ...common(paidAt),
        severityNumber: 9,
        severityText: "INFO",
        eventName: "cart.paid",
        body: text("cart.paid"),
        attributes,
      },
      { ...common(warnedAt), severityNumber: 13, severityText: "WARN", body: text("careful") },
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
  }

  for (const protocol of Object.keys(CONTENT_TYPES)) {
    it(`decodes every signal and every kind of value as it was meant, from ${protocol}`, (test) =>
      decodesAsMeant(test, protocol));
  }

  /** Sends a copy of a state root's outbox to a new Collector, and returns each signal's items as it decoded them. */
  async function sendCopy(test, original, between, protocol) {
    const otel = await collector(test, binary);
    await otel.start();
    Object.assign(between, { target: otel.url, seen: [] });
    const stateRoot = folder();
    cpSync(original, stateRoot, { recursive: true });
    const env = { OTEL_EXPORTER_OTLP_PROTOCOL: protocol };
    const t = instance(test, { stateRoot, env, endpoint: between.url, exitTimeoutMs: 10_000 });
    assert.equal(await t.flush(), true);
    await otel.stop();
    assertAllTakenAs(protocol, between.seen);
    const items = (resources, scopes, list) =>
      otel
        .decoded(resources)
        .flatMap(({ resource, [scopes]: [group] }) =>
          group[list].map((item) => ({ resource, scope: group.scope, item })),
        );
    return {
      spans: items("resourceSpans", "scopeSpans", "spans"),
      logs: items("resourceLogs", "scopeLogs", "logRecords"),
      metrics: items("resourceMetrics", "scopeMetrics", "metrics"),
    };
  }

  for (const [seed, temporality] of [
    [1, "cumulative"],
    [2, "delta"],
    [3, "cumulative"],
  ]) {
    it(`decodes JSON and protobuf of the same random records to equal data (seed ${seed})`, async (test) => {
      const between = await relay(test);
      const stateRoot = folder();
      const env = { OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE: temporality };
      const t = instance(test, { stateRoot, env, endpoint: between.url, logLevel: "trace", onError: () => {} });
      recordAtRandom(t, seed);
      await t.shutdown();

      const json = await sendCopy(test, stateRoot, between, "http/json");
      const protobuf = await sendCopy(test, stateRoot, between, "http/protobuf");
      const counts = { spans: 2 * ROUNDS, logs: 2 * ROUNDS, metrics: 4 * ROUNDS };
      for (const [signal, count] of Object.entries(counts)) {
        assert.deepEqual([json[signal].length, protobuf[signal].length], [count, count], signal);
        // One at a time, so that a difference is short enough to read.
        for (let i = 0; i < count; i++) assert.deepEqual(protobuf[signal][i], json[signal][i]);
      }
    });
  }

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
