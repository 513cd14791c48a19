// captureHttp() with fetch, node:http and axios: alone, with our other HTTP spans, and with OpenTelemetry's.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import { createRequire } from "node:module";
import { it } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { trace } from "@opentelemetry/api";
import { HttpInstrumentation } from "@opentelemetry/instrumentation-http";
import { UndiciInstrumentation } from "@opentelemetry/instrumentation-undici";
import { NodeTracerProvider } from "@opentelemetry/sdk-trace-node";
import axios from "axios";
import { freePort } from "./backends.ts";
import { instance, listen, spansOf } from "./support.ts";

async function request(url, options = {}) {
  const [response] = await once(http.request(url, options).end(), "response");
  return Buffer.concat(await response.toArray()).toString();
}

/** Each gets a URL's body as text. */
const CLIENTS = {
  fetch: async (url) => (await fetch(url)).text(),
  "t.fetch": async (url, t) => (await t.fetch(url)).text(),
  "node:http": (url) => request(url),
  axios: async (url) => (await axios.get(url, { proxy: false })).data,
};
const ONE_TRACEPARENT = /^00-[\da-f]{32}-[\da-f]{16}-0\d$/;
/** Node joins a repeated header with commas, so a second one shows. */
const echo = (req, res) => res.end(req.headers.traceparent);
const ofKind = (spans, wanted) => spans.find(({ kind }) => kind === wanted);

function captured(test, options) {
  const t = instance(test, options);
  test.after(t.captureHttp());
  return t;
}

function cutOff(_, res) {
  res.write("half");
  setTimeout(() => res.destroy(), 30);
}

for (const [client, get] of Object.entries(CLIENTS)) {
  it(`gives a call by ${client} one client span, one server span and one traceparent`, async (test) => {
    const t = captured(test);
    test.after(t.captureHttp());
    const url = await listen(test, async (req, res) => {
      res.flushHeaders();
      await sleep(60);
      t.log.info("handled");
      echo(req, res);
    });
    const traceparent = await t.span("outer", () => get(`${url}/orders?page=2&token=hunter2`, t));
    const spans = await spansOf(t, 3);
    const [outer, caller, server] = ["internal", "client", "server"].map((kind) => ofKind(spans, kind));
    assert.match(traceparent, new RegExp(`^00-${outer.traceId}-${caller.spanId}-0\\d$`));
    assert.deepEqual([caller.parentSpanId, server.parentSpanId], [outer.spanId, caller.spanId]);
    assert.equal(t.query({ type: "log" })[0].spanId, server.spanId);
    for (const { name, outcome, status, durationMs, metadata } of [caller, server]) {
      assert.deepEqual([name, outcome, status, metadata["server.address"]], ["GET", "ok", 200, "127.0.0.1"]);
      assert.ok(durationMs >= 55, "the span covers the body");
    }
    assert.match(server.metadata["url.query"], /^page=2&token=/);
    assert.doesNotMatch(JSON.stringify(spans), /hunter2/);
    await t.flush();
    for (const side of ["client", "server"]) {
      assert.deepEqual(
        t.query({ name: `http.${side}.request.duration` }).map(({ count }) => count),
        [1],
      );
    }
  });

  it(`calls a body that is cut off under ${client} an error`, async (test) => {
    const t = captured(test);
    await assert.rejects(get(await listen(test, cutOff), t));
    assert.equal(ofKind(await spansOf(t, 2), "client").outcome, "error");
  });

  it(`names the cause when ${client} cannot connect`, async (test) => {
    const t = captured(test);
    await assert.rejects(get(`http://127.0.0.1:${await freePort()}`, t));
    const [{ outcome, metadata }] = await spansOf(t, 1);
    assert.deepEqual([outcome, metadata["error.type"]], ["error", "ECONNREFUSED"]);
  });
}

it("calls a body that is cut off under t.fetch an error without captureHttp() too", async (test) => {
  const t = instance(test);
  await assert.rejects(CLIENTS["t.fetch"](await listen(test, cutOff), t));
  assert.equal((await spansOf(t, 1))[0].outcome, "error");
});

it("lets a request through whose headers are sent at once, for Expect: 100-continue", async (test) => {
  const t = captured(test);
  const url = await listen(test, (_, res) => res.end("done"));
  assert.equal(await request(url, { method: "POST", headers: { expect: "100-continue" } }), "done");
  assert.deepEqual(
    (await spansOf(t, 2)).map(({ name, outcome }) => `${name} ${outcome}`),
    ["POST ok", "POST ok"],
  );
  assert.equal(t.status().counters.errors, 0);
});

it("makes one server span with middleware(), and a trace for each request on a connection", async (test) => {
  const t = captured(test);
  const middleware = t.middleware();
  const url = await listen(test, (req, res) => middleware(req, res, () => echo(req, res)));
  for (let count = 0; count < 2; count++) await request(url);
  const spans = await spansOf(t, 4);
  assert.equal(new Set(spans.map(({ traceId }) => traceId)).size, 2);
});

it("records and adds nothing once undone", async (test) => {
  const t = instance(test);
  t.captureHttp()();
  const url = await listen(test, echo);
  assert.deepEqual(await t.span("outer", () => Promise.all([CLIENTS.fetch(url), request(url)])), ["", ""]);
  await spansOf(t, 1);
});

/** How many outgoing requests OpenTelemetry's instrumentation has seen. */
let instrumented = 0;
const count = () => void instrumented++;
const instrumentations = [
  new HttpInstrumentation({ startOutgoingSpanHook: count }),
  new UndiciInstrumentation({ startSpanHook: count }),
];
for (const instrumentation of instrumentations) instrumentation.disable();

function instrument(test) {
  instrumented = 0;
  for (const instrumentation of instrumentations) {
    instrumentation.setTracerProvider(trace.getTracerProvider());
    instrumentation.enable();
  }
  // OpenTelemetry patches node:http when it is next required.
  createRequire(import.meta.url)("node:http");
  test.after(() => {
    for (const instrumentation of instrumentations) instrumentation.disable();
    trace.disable();
    delete globalThis[Symbol.for("opentelemetry.js.api.1")];
  });
}

const BESIDE = {
  "the SDK, set up first": (test, t) => {
    new NodeTracerProvider().register();
    instrument(test);
    test.after(t.captureHttp());
  },
  "the SDK, set up last": (test, t) => {
    test.after(t.captureHttp());
    new NodeTracerProvider().register();
    instrument(test);
  },
  "captureOpenTelemetry()": (test, t) => {
    test.after(t.captureOpenTelemetry());
    test.after(t.captureHttp());
    instrument(test);
  },
};
for (const [beside, setUp] of Object.entries(BESIDE)) {
  for (const [client, get] of Object.entries(CLIENTS)) {
    it(`sends one traceparent by ${client} with OpenTelemetry's instrumentation and ${beside}`, async (test) => {
      const t = instance(test);
      setUp(test, t);
      assert.match(await get(await listen(test, echo), t), ONE_TRACEPARENT);
      assert.equal(instrumented, 1);
    });
  }
}

it("does not trace the posts of its own exporter, by either capture", async (test) => {
  const traceparents = [];
  const endpoint = await listen(test, (req, res) => {
    traceparents.push(req.headers.traceparent);
    req.resume().on("end", () => res.end("{}"));
  });
  const t = instance(test, { endpoint });
  BESIDE["captureOpenTelemetry()"](test, t);
  await t.span("outer", async () => {
    t.log.info("sent");
    await t.flush();
  });
  await sleep(50);
  // The collector lives in this process too, so its side of a post has a span.
  assert.deepEqual(
    t.query({ type: "span" }).filter(({ kind }) => kind === "client"),
    [],
  );
  assert.deepEqual(new Set(traceparents), new Set([undefined]));
  await t.shutdown();
});
