// captureOpenTelemetry() and tracer(), as libraries see them through three versions of @opentelemetry/api.
import assert from "node:assert/strict";
import { afterEach, it } from "node:test";
import { setImmediate as turn } from "node:timers/promises";
import * as api from "@opentelemetry/api";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { core } from "@opentelemetry/sdk-node";
import {
  BatchSpanProcessor,
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from "@opentelemetry/sdk-trace-node";
import * as newest from "opentelemetry-api-new";
import old from "opentelemetry-api-old";
import { instance, receiver, SPAN_ID, spansOf, TRACE_ID, TRACEPARENT } from "./support.ts";

const GLOBAL = Symbol.for("opentelemetry.js.api.1");
const VERSIONS = { "1.4": old, "1.9": api, "1.10": newest };
afterEach(() => {
  api.trace.disable();
  delete globalThis[GLOBAL];
});

function captured(test, options) {
  const t = instance(test, options);
  test.after(t.captureOpenTelemetry());
  return t;
}

/** Each span's name, with its parent's. */
function family(spans) {
  const nameOf = (id) => spans.find(({ spanId }) => spanId === id)?.name ?? id;
  return Object.fromEntries(spans.map(({ name, parentSpanId }) => [name, nameOf(parentSpanId)]));
}

function registerSdk() {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  return exporter;
}

it("nests our spans and those of three versions of the API, side by side", async (test) => {
  const t = captured(test);
  const within = (version, fn) =>
    VERSIONS[version].trace.getTracer("library").startActiveSpan(version, async (span) => {
      await turn();
      await fn();
      span.end();
    });
  await t.span("outer", () => within("1.4", () => within("1.10", () => t.span("middle", () => within("1.9", turn)))));
  assert.deepEqual(family(await spansOf(t, 5)), {
    outer: null,
    "1.4": "outer",
    "1.10": "1.4",
    middle: "1.10",
    "1.9": "middle",
  });
});

for (const [version, { trace, context, propagation, ROOT_CONTEXT, createContextKey }] of Object.entries(VERSIONS)) {
  it(`keeps the context of version ${version} across awaits, bound functions and our spans`, async (test) => {
    const t = captured(test);
    const key = createContextKey("tenant");
    const span = trace.getTracer("library").startSpan("theirs");
    assert.equal(t.activeSpan(), undefined);
    const bound = await context.with(trace.setSpan(context.active(), span).setValue(key, "acme"), async () => {
      await turn();
      assert.equal(trace.getActiveSpan(), span);
      assert.equal(t.activeSpan().context.spanId, span.spanContext().spanId);
      t.span("ours", () => {
        assert.equal(context.active().getValue(key), "acme");
        trace.getActiveSpan().setAttribute("seen", true);
        context.with(ROOT_CONTEXT, () => trace.getTracer("library").startSpan("detached").end());
        trace.getTracer("library").startSpan("root", { root: true }).end();
      });
      return context.bind(context.active(), (name) => t.span(name, () => context.active().getValue(key)));
    });
    assert.deepEqual([context.active().getValue(key), bound("bound")], [undefined, "acme"]);
    span.end();
    assert.deepEqual(family(await spansOf(t, 5)), {
      theirs: null,
      ours: "theirs",
      detached: null,
      root: null,
      bound: "theirs",
    });
    assert.equal(t.query({ name: "ours" })[0].metadata.seen, true);
  });

  it(`extracts and injects trace headers for version ${version}`, async (test) => {
    const t = captured(test);
    const remote = propagation.extract(ROOT_CONTEXT, { traceparent: TRACEPARENT, tracestate: "vendor=1" });
    const { traceId, isRemote, traceState } = trace.getSpanContext(remote);
    assert.deepEqual([traceId, isRemote, traceState.serialize()], [TRACE_ID, true, "vendor=1"]);
    const headers = new Map();
    const setter = { set: (carrier, name, value) => carrier.set(name, value) };
    context.with(remote, () => t.span("ours", () => propagation.inject(context.active(), headers, setter)));
    const [{ spanId, parentSpanId }] = await spansOf(t, 1);
    assert.equal(parentSpanId, SPAN_ID);
    assert.deepEqual(Object.fromEntries(headers), {
      traceparent: `00-${TRACE_ID}-${spanId}-01`,
      tracestate: "vendor=1",
    });
    assert.equal(trace.getSpanContext(propagation.extract(ROOT_CONTEXT, { traceparent: "bad" })), undefined);
    assert.ok(propagation.fields().includes("traceparent"));
  });
}

it("records all that the API can say of a span, through tracer() and with no global", async (test) => {
  const t = instance(test);
  const seconds = Math.floor(Date.now() / 1000) - 5;
  const links = [{ context: { traceId: TRACE_ID, spanId: SPAN_ID, traceFlags: 1 } }];
  const options = {
    kind: api.SpanKind.PRODUCER,
    attributes: { a: 1, password: "hunter2" },
    links,
    startTime: [seconds, 0],
  };
  const span = t.tracer("library").startSpan("first name", options);
  span
    .setAttribute("b", 2)
    .setAttributes({ c: [3] })
    .addEvent("sent", { bytes: 4 })
    .addLink(links[0])
    .addLinks(links);
  span.setStatus({ code: api.SpanStatusCode.ERROR, message: "boom" }).updateName("publish");
  span.recordException(new TypeError("boom"));
  assert.ok(span.isRecording() && api.isSpanContextValid(span.spanContext()));
  span.end([seconds + 1, 500_000_000]);
  assert.equal(span.isRecording(), false);
  assert.equal(globalThis[GLOBAL], undefined);

  const [{ name, kind, outcome, message, durationMs, metadata, events, ...rest }] = await spansOf(t, 1);
  assert.deepEqual([name, kind, outcome, message, durationMs], ["publish", "producer", "error", "boom", 1500]);
  assert.deepEqual([metadata.a, metadata.b, metadata.c, metadata.password], [1, 2, [3], "[REDACTED]"]);
  assert.deepEqual(
    events.map(({ name }) => name),
    ["sent", "exception"],
  );
  assert.deepEqual(
    rest.links.map(({ spanId }) => spanId),
    [SPAN_ID, SPAN_ID, SPAN_ID],
  );
});

it("leaves an SDK that was registered first alone, and says so once", (test) => {
  const exporter = registerSdk();
  const before = { ...globalThis[GLOBAL] };
  const errors = [];
  const t = instance(test, { onError: (error) => errors.push(error.message) });
  const undo = t.captureOpenTelemetry();
  api.trace.getTracer("library").startSpan("theirs").end();
  undo();
  for (const [key, value] of Object.entries(before)) assert.equal(globalThis[GLOBAL][key], value);
  assert.deepEqual([exporter.getFinishedSpans().length, t.query({ type: "span" }).length, errors.length], [1, 0, 1]);
  assert.match(errors[0], /already/i);
});

it("keeps a host's own propagator, and records", async (test) => {
  const propagator = new core.W3CBaggagePropagator();
  api.propagation.setGlobalPropagator(propagator);
  const t = instance(test, { onError: assert.ifError });
  const undo = t.captureOpenTelemetry();
  const headers = {};
  api.context.with(api.propagation.extract(api.ROOT_CONTEXT, { baggage: "user=7" }), () => {
    api.trace.getTracer("library").startActiveSpan("theirs", (span) => {
      t.span("ours", () => api.propagation.inject(api.context.active(), headers));
      span.end();
    });
  });
  undo();
  assert.deepEqual(headers, { baggage: "user=7" });
  assert.deepEqual(family(await spansOf(t, 2)), { theirs: null, ours: "theirs" });
  assert.equal(globalThis[GLOBAL].propagation, propagator);
});

it("records none of the requests of an SDK's exporter", async (test) => {
  const { endpoint, bodies } = await receiver(test);
  const exporter = new OTLPTraceExporter({ url: `${endpoint}/v1/traces` });
  const provider = new NodeTracerProvider({ spanProcessors: [new BatchSpanProcessor(exporter)] });
  provider.register();
  const t = instance(test);
  test.after(t.captureHttp());
  api.trace.getTracer("library").startSpan("theirs").end();
  await provider.shutdown();
  await (await fetch(endpoint)).text();
  const clients = t.query({ type: "span" }).filter(({ kind }) => kind === "client");
  assert.deepEqual(
    { requests: bodies.length, traced: clients.map(({ name }) => name) },
    { requests: 2, traced: ["GET"] },
  );
});

it("takes over from a library that has only set a diagnostic logger", async (test) => {
  old.diag.setLogger(new old.DiagConsoleLogger(), old.DiagLogLevel.NONE);
  const t = captured(test);
  for (const [version, { trace }] of Object.entries(VERSIONS)) trace.getTracer("library").startSpan(version).end();
  await spansOf(t, 3);
});

it("records once when called twice, and makes room for an SDK when undone", async (test) => {
  const t = instance(test, { onError: assert.ifError });
  const undos = [t.captureOpenTelemetry(), t.captureOpenTelemetry()];
  api.trace.getTracer("library").startSpan("during").end();
  for (const undo of undos) undo();
  assert.equal(api.trace.getTracer("library").startSpan("after").isRecording(), false);
  const exporter = registerSdk();
  api.trace.getTracer("library").startSpan("theirs").end();
  assert.deepEqual([exporter.getFinishedSpans().length, family(await spansOf(t, 1))], [1, { during: null }]);
  assert.equal(t.status().counters.errors, 0);
});

it("records no span where a library suppresses tracing", async (test) => {
  const t = captured(test);
  const suppressed = api.ROOT_CONTEXT.setValue(Symbol.for("OpenTelemetry SDK Context Key SUPPRESS_TRACING"), true);
  api.context.with(suppressed, () => api.trace.getTracer("library").startSpan("hidden").end());
  await spansOf(t, 0);
});
