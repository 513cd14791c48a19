// telemetry.ts beside the real OpenTelemetry JS SDK, Express and pino.
import assert from "node:assert/strict";
import { it } from "node:test";
import { context, propagation, ROOT_CONTEXT } from "@opentelemetry/api";
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-node";
import * as conventions from "@opentelemetry/semantic-conventions/incubating";
import express from "express";
import { pino } from "pino";
import { instance, listen, until } from "./support.ts";

it("passes a trace from the OpenTelemetry SDK through this file and back, in one process", async (test) => {
  const exporter = new InMemorySpanExporter();
  const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
  provider.register();
  const tracer = provider.getTracer("sdk");
  const t = instance(test);
  const back = await listen(test, (req, res) => {
    tracer.startSpan("back", {}, propagation.extract(ROOT_CONTEXT, req.headers)).end();
    res.end(req.headers.tracestate);
  });
  const middle = await listen(
    test,
    express().use(t.middleware(), async (_, res) => res.end(await (await t.fetch(back)).text())),
  );
  await tracer.startActiveSpan("front", async (span) => {
    const headers = { tracestate: "vendor=1" };
    propagation.inject(context.active(), headers);
    assert.equal(await (await fetch(middle, { headers })).text(), "vendor=1");
    assert.equal(t.activeSpan(), undefined);
    t.span("ours", () => tracer.startSpan("theirs").end());
    span.end();
  });

  const [last, theirs, first] = exporter.getFinishedSpans();
  const { traceId, spanId } = first.spanContext();
  await until(() => t.trace(traceId).length === 2);
  const [server, client] = t.trace(traceId);
  assert.deepEqual(
    [server.parentSpanId, client.parentSpanId, last.parentSpanContext.spanId, last.spanContext().traceId],
    [spanId, server.spanId, client.spanId, traceId],
  );
  assert.deepEqual([theirs.parentSpanContext.spanId, t.query({ name: "ours" })[0].parentSpanId], [spanId, null]);
});

it("names Express spans by their route, through routers, body parsers and errors", async (test) => {
  const t = instance(test);
  const orders = express.Router();
  orders.post("/orders/:order", (_, res) => res.json(t.record({ category: "order", name: "made" })));
  orders.get("/fail", () => assert.fail("boom"));
  const app = express().use(t.middleware(), express.json()).use("/shops/:shop", orders).use("/v1/@:user", orders);
  const url = await listen(
    test,
    app.use((_error, _req, res, _next) => res.status(500).end()),
  );
  await fetch(`${url}/shops/7/orders/42`, {
    method: "POST",
    body: "{}",
    headers: { "content-type": "application/json" },
  });
  await fetch(`${url}/shops/8/fail`);
  await fetch(`${url}/nowhere/9`);
  await fetch(`${url}/v1/@1/fail`);
  await until(() => t.query({ type: "span" }).length === 4);
  const spans = t.query({ type: "span" }).reverse();
  assert.deepEqual(
    spans.map(({ name, outcome, metadata }) => [name, outcome, metadata["http.route"], metadata["url.path"]]),
    [
      ["POST /shops/:shop/orders/:order", "ok", "/shops/:shop/orders/:order", "/shops/7/orders/42"],
      ["GET /shops/:shop/fail", "error", "/shops/:shop/fail", "/shops/8/fail"],
      ["GET", "ok", undefined, "/nowhere/9"],
      ["GET /v1/@:user/fail", "error", "/v1/@:user/fail", "/v1/@1/fail"],
    ],
  );
  assert.equal(t.query({ name: "made" })[0].spanId, spans[0].spanId);
});

it("serves its routes under an Express mount, after a body parser, and passes the rest on", async (test) => {
  const t = instance(test);
  const app = express().use(express.json()).use("/admin/telemetry", t.routes());
  const url = `${await listen(
    test,
    app.use((_, res) => res.end("the host's")),
  )}/admin/telemetry`;
  const body = JSON.stringify({ category: "ui", name: "click" });
  const posted = await fetch(`${url}/api/telemetry/event`, {
    method: "POST",
    body,
    headers: { "content-type": "application/json" },
  });
  assert.equal(posted.status, 202);
  assert.match(await (await fetch(url)).text(), /ui\.click/);
  assert.equal(await (await fetch(`${url}/other`)).text(), "the host's");
});

it("takes pino's output, with its levels, errors and the active trace", (test) => {
  const t = instance(test, { logLevel: "trace" });
  const logger = pino({ level: "trace" }, t.logStream()).child({ module: "db" });
  const levels = ["trace", "debug", "info", "warn", "error", "fatal"];
  const traceId = t.span("s", (span) => {
    for (const level of levels) logger[level]({ password: "hunter2" }, "at %s", level);
    return span.context.traceId;
  });
  const metadata = { module: "db", password: "[REDACTED]", "redaction.rule_id": "secret_key" };
  assert.deepEqual(
    t
      .query({ type: "log", traceId })
      .reverse()
      .map((record) => [record.name, record.message, record.metadata]),
    levels.map((level) => [level, `at ${level}`, metadata]),
  );
  logger.error(new TypeError("bad"));
  assert.equal(t.query()[0].metadata["exception.type"], "TypeError");
});

it("takes pino's own level, time and message, and keeps a user's fields of those names", (test) => {
  const t = instance(test);
  const logger = pino(t.logStream());
  logger.error({ level: 3 }, "tank nearly empty");
  logger.info({ time: 250 }, "done");
  logger.warn({ msg: "theirs" }, "ours");
  assert.deepEqual(
    t
      .query({ since: "1m" })
      .reverse()
      .map(({ name, message, metadata }) => [name, message, metadata]),
    [
      ["error", "tank nearly empty", { level: 3 }],
      ["info", "done", { time: 250 }],
      ["warn", "ours", { msg: "theirs" }],
    ],
  );
});

it("uses the names of OpenTelemetry's semantic conventions", async (test) => {
  const t = instance(test);
  const url = await listen(
    test,
    express()
      .use(t.middleware())
      .get("/", (_, res) => res.status(500).end()),
  );
  await t.fetch(url);
  t.agent.usage({
    model: "m",
    provider: "p",
    inputTokens: 3,
    outputTokens: 1,
    cachedInputTokens: 1,
    cacheWriteTokens: 1,
    sessionId: "s",
  });
  t.agent.toolCall({ tool: "bash", ok: false });
  t.log.error(new Error("bad"));
  await until(() => t.query().length === 5);
  const known = new Set(Object.entries(conventions).flatMap(([key, name]) => (key.startsWith("ATTR_") ? name : [])));
  const used = new Set(t.query().flatMap(({ metadata }) => Object.keys(metadata)));
  assert.deepEqual([...used].filter((name) => !known.has(name)).sort(), ["http.request.id", "ok"]);
});
